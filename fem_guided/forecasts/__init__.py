"""What comes after the data, and how well the data were foreseen.

Start with `forecast`.

forecast        `forecast`, from any result
origin          a result's last law, as particles on the model's mesh
validation      `one_step_predictions` and `cross_validate`
predictive      the predictive law of each value, with its PIT and its scores
placement       `variance_reduction`, which says where a further sensor would help most
sharp           nodes for a likelihood with very narrow peaks
"""
