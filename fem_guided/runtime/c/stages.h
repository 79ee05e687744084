/* The model's step, forwards and backwards. stepping/staged.py states the formulas, and fills `Transition` field for
   field. The loops of time_loop.h and sweeps.h take a step only through the functions here. */
typedef struct {
  const Op *explicit, *noise, *solve;
  const Op *to_points, *from_points; /* null without G */
  const Op *stiffness, *correction;  /* null unless F or the bounds can break a constraint */
} Operators;
typedef struct {
  double dt;
  int64_t stages;
  const double *combinations, *drift_weights, *times;
  Operators forward, transposed;
  const Op *source_covariance;            /* for a backward sweep */
  const Op *to_source, *placed_covariance; /* for a `LocalConditioning`; the first only if the source lies at the dofs */
  const Op *total;                        /* sums over the ranks of a split mesh */
  const double *lower, *upper;            /* null without bounds */
  int64_t has_own_lifts;                  /* whether the lifts have a lane for each row, and not a number */
} Transition;
/* A transition at one time, with F and G. `drift[0]` has the terms of this step, and `drift[1]` those of the next. */
typedef struct {
  const Transition *transition;
  double time;
  const double *lifts;
  const Term *const *drift, *amplitude;
  int64_t term_count;
} ModelStep;

INLINE void add_multiple(int64_t n, double factor, const lane *restrict x, lane *restrict y) {
  if (factor)
    for (int64_t i = 0; i < n; i++) y[i] += factor * x[i];
}

/* The two halves of a step of stepping/averages.py, for so many fields of n rows. */
static void begin_averages(const double *weights, int64_t fields, int64_t n, const lane *x, lane *averages) {
  for (int64_t f = 0; f < fields; f++)
    for (int64_t i = 0; i < n; i++) averages[f * n + i] = weights[f] * averages[f * n + i] + weights[fields + f] * x[i];
}

static void end_averages(const double *weights, int64_t fields, int64_t n, const lane *x, lane *averages) {
  for (int64_t f = 0; f < fields; f++) add_multiple(n, weights[2 * fields + f], x, averages + f * n);
}

/* y = second (amplitude * first x), for given values of G. y may be x. */
static void multiply_by_assumed(const Op *first, const double *amplitude, const Op *second, const lane *x, lane *y,
                                lane *work) {
  lane *values = work;
  work += PADDED(first->rows);
  const lane *at_points = applied(first, x, values, work);
  for (int64_t i = 0; i < first->rows; i++) values[i] = amplitude[i] * at_points[i];
  apply(second, values, y, work);
}

/* The values of G(t, x) at its points, in the first of `work`. */
static lane *amplitude_at(const ModelStep *step, const lane *x, lane *work) {
  const int64_t points = step->transition->forward.to_points->rows;
  memset(work, 0, points * sizeof(lane));
  add_drift(step->amplitude, step->time, 1, x, work, work + PADDED(points));
  return work;
}

/* eta = G(t, x) w. eta may be w. */
static void multiply_by_own(const ModelStep *step, const lane *x, const lane *w, lane *eta, lane *work) {
  const Operators *op = &step->transition->forward;
  const int64_t points = op->to_points->rows;
  lane *values = amplitude_at(step, x, work), *spare = values + PADDED(points);
  work = spare + PADDED(points);
  const lane *at_points = applied(op->to_points, w, spare, work);
  for (int64_t i = 0; i < points; i++) values[i] *= at_points[i];
  apply(op->from_points, values, eta, work);
}

/* The terms of F with which the constraints are met at the end of a stage. */
INLINE const Term *drift_after(const ModelStep *step, int64_t stage) {
  return step->drift[stage + 1 == step->transition->stages];
}

/* What is not finite stays so, since it shows a blow-up. */
static void clip(const Transition *transition, int64_t n, lane *x) {
  if (!transition->lower) return;
  for (int64_t i = 0; i < n; i++) {
    const double lower = transition->lower[i], upper = transition->upper[i];
    for (int l = 0; l < W; l++) {
      const double value = AT(x[i], l);
      AT(x[i], l) = value < lower && value > -1e308 ? lower : value > upper && value < 1e308 ? upper : value;
    }
  }
}

/* The lift, the clipping and the correction that follow the solve of a stage, in place. It overwrites `u` and `spare`. */
static void finish_stage(const ModelStep *step, int64_t stage, lane *x, lane *u, lane *spare, lane *work) {
  const Operators *op = &step->transition->forward;
  const int64_t n = op->solve->rows;
  if (step->lifts && step->transition->has_own_lifts)
    add_multiple(n, 1, (const lane *)step->lifts + stage * n, x);
  else if (step->lifts)
    for (int64_t i = 0; i < n; i++) x[i] += step->lifts[stage * n + i];
  clip(step->transition, n, x);
  if (!op->correction) return;
  apply(op->stiffness, x, u, work);
  add_terms(drift_after(step, stage), step->term_count, step->time + step->transition->times[stage + 1], 1, x, u, work);
  apply(op->correction, u, spare, work);
  add_multiple(n, 1, spare, x);
  clip(step->transition, n, x);
}

/* u = load(x). The states of the stages before the last go to `inner`, n rows apart. */
static void step_load(const ModelStep *step, const lane *x, lane *inner, lane *u, lane *work) {
  const Transition *transition = step->transition;
  const Operators *op = &transition->forward;
  const int64_t n = op->solve->rows, s = transition->stages;
  lane *spare = work, *drifts = spare + PADDED(n);
  if (s > 1) work = drifts + (s - 1) * PADDED(n);
  for (int64_t i = 0; i < s; i++) {
    const double *combination = transition->combinations + i * s, *weights = transition->drift_weights + i * s;
    const lane *newest = i ? inner + (i - 1) * n : x;
    if (i) {
      for (int64_t e = 0; e < n; e++) spare[e] = combination[0] * x[e];
      for (int64_t j = 1; j <= i; j++) add_multiple(n, combination[j], inner + (j - 1) * n, spare);
    }
    apply(op->explicit, i ? spare : x, u, work);

    /* F at the newest stage is kept only if a later stage uses it too. */
    int is_kept = 0;
    for (int64_t later = 1; i + later < s; later++) is_kept |= weights[later * s + i] != 0;
    const double t = step->time + transition->times[i];
    if (is_kept) {
      memset(drifts + i * PADDED(n), 0, n * sizeof(lane));
      add_terms(step->drift[0], step->term_count, t, 1, newest, drifts + i * PADDED(n), work);
    } else if (weights[i])
      add_terms(step->drift[0], step->term_count, t, weights[i], newest, u, work);
    for (int64_t j = 0; j < i + is_kept; j++) add_multiple(n, weights[j], drifts + j * PADDED(n), u);

    if (i + 1 == s) return;
    apply(op->solve, u, inner + i * n, work);
    finish_stage(step, i, inner + i * n, u, spare, work);
  }
}

/* x = end(u + eta). It overwrites u and eta. */
static void step_end(const ModelStep *step, lane *u, lane *eta, lane *x, lane *work) {
  const Op *solve = step->transition->forward.solve;
  if (is_identity(solve))
    for (int64_t i = 0; i < solve->rows; i++) x[i] = u[i] + eta[i];
  else {
    for (int64_t i = 0; i < solve->rows; i++) u[i] += eta[i];
    apply(solve, u, x, work);
  }
  finish_stage(step, step->transition->stages - 1, x, u, eta, work);
}

#if W == 1
/* The adjoints below take `states` with the rows X0 to Xs of one step, `state_duals` with the same rows, and
   `load_duals` with a row for each stage. */

static void add_transposed_terms(const Term *terms, int64_t count, double t, double weight, const double *x,
                                 const double *dual, double *x_dual, double *work) {
  for (int64_t j = 0; j < count; j++) add_transposed_jacobian(terms + j, t, weight, x, dual, x_dual, work);
}

/* From the dual of the state at the end of a stage, it sets that of the stage's load. */
static void stage_end_adjoint(const ModelStep *step, int64_t stage, const double *states, const double *state_duals,
                              double *load_duals, double *work) {
  const Operators *op = &step->transition->transposed;
  const int64_t n = op->solve->rows;
  const double *after = state_duals + (stage + 1) * n;
  if (op->correction) {
    double *uncorrected = work, *residual = uncorrected + PADDED(n);
    work = residual + PADDED(n);
    apply(op->correction, after, residual, work);
    apply(op->stiffness, residual, uncorrected, work);
    add_transposed_terms(drift_after(step, stage), step->term_count, step->time + step->transition->times[stage + 1], 1,
                         states + (stage + 1) * n, residual, uncorrected, work);
    add_multiple(n, 1, after, uncorrected);
    after = uncorrected;
  }
  apply(op->solve, after, load_duals + stage * n, work);
}

/* The adjoint of `step_end`: it sets the last of the `load_duals`, and returns it. */
static const double *step_end_adjoint(const ModelStep *step, const double *states, const double *state_duals,
                                      double *load_duals, double *work) {
  const int64_t last = step->transition->stages - 1;
  stage_end_adjoint(step, last, states, state_duals, load_duals, work);
  return load_duals + last * step->transition->forward.solve->rows;
}

/* The adjoint of eta = G(t, x) noise source. It sets the dual of the source, and adds to that of x. */
static void step_noise_adjoint(const ModelStep *step, const double *x, const double *source, const double *eta_dual,
                               double *source_dual, double *x_dual, double *work) {
  const Operators *op = &step->transition->transposed, *forward = &step->transition->forward;
  if (op->to_points) {
    const int64_t points = forward->to_points->rows;
    double *w = work, *seen = w + PADDED(op->solve->rows), *values = seen + PADDED(points);
    work = values + PADDED(points);
    apply(op->from_points, eta_dual, seen, work);
    apply(forward->noise, source, w, work);
    apply(forward->to_points, w, values, work);
    for (int64_t i = 0; i < points; i++) values[i] *= seen[i];
    add_transposed_jacobian(step->amplitude, step->time, 1, x, values, x_dual, work);
    amplitude_at(step, x, values);
    for (int64_t i = 0; i < points; i++) values[i] *= seen[i];
    apply(op->to_points, values, w, work);
    eta_dual = w;
  }
  apply(op->noise, eta_dual, source_dual, work);
}

/* The adjoint of `step_load`. From the dual of u it adds to the `state_duals`, and sets the earlier `load_duals`. */
static void step_load_adjoint(const ModelStep *step, const double *states, const double *u_dual, double *state_duals,
                              double *load_duals, double *work) {
  const Transition *transition = step->transition;
  const int64_t n = transition->forward.solve->rows, s = transition->stages;
  double *spare = work;
  work += PADDED(n);
  for (int64_t i = s - 1; i >= 0; i--) {
    if (i + 1 < s) stage_end_adjoint(step, i, states, state_duals, load_duals, work);
    const double *combined = applied(transition->transposed.explicit, i + 1 < s ? load_duals + i * n : u_dual, spare, work);
    for (int64_t j = 0; j <= i; j++) add_multiple(n, transition->combinations[i * s + j], combined, state_duals + j * n);

    /* The dual of F(Xi) is `weight` times `dual`. */
    const double *dual = u_dual;
    double weight = transition->drift_weights[(s - 1) * s + i];
    for (int64_t later = i; later + 1 < s; later++) {
      if (!transition->drift_weights[later * s + i]) continue;
      if (dual == u_dual) {
        for (int64_t e = 0; e < n; e++) spare[e] = weight * u_dual[e];
        dual = spare, weight = 1;
      }
      add_multiple(n, transition->drift_weights[later * s + i], load_duals + later * n, spare);
    }
    if (weight)
      add_transposed_terms(step->drift[0], step->term_count, step->time + transition->times[i], weight, states + i * n, dual,
                           state_duals + i * n, work);
  }
}
#endif
