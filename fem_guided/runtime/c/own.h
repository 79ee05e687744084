/* Sparse matrices that share a pattern, with other entries for each particle of a tile. linalg/own.py packs them. */
static void own_product(int64_t n, const int32_t *starts, const int32_t *index, const lane *values, const lane *x, lane *y) {
  for (int64_t i = 0; i < n; i++) {
    lane sum = ZERO;
    for (int64_t k = starts[i]; k < starts[i + 1]; k++) sum += values[k] * x[index[k]];
    y[i] = sum;
  }
}

/* Crout's L D U without pivoting, in place. `upper` holds the rows of the upper triangle and `lower` the columns of the
   lower one, in one pattern whose rows begin at the diagonal. They are the same array if the matrices are symmetric.
   The entries above the diagonal in column i are at the `places`, and in the `rows`, from above[i] on. The diagonal of
   `upper` ends as 1/D. */
void own_factorise(int64_t n, const int32_t *starts, const int32_t *index, const int32_t *above, const int32_t *rows,
                   const int32_t *places, lane *upper, lane *lower, lane *work) {
  FLUSH_DENORMALS;
  for (int64_t i = 0; i < n; i++) {
    for (int side = 0; side < 1 + (lower != upper); side++) {
      lane *own = side ? lower : upper, *other = side ? upper : lower;
      for (int64_t k = starts[i]; k < starts[i + 1]; k++) work[index[k]] = own[k];
      for (int64_t e = above[i]; e < above[i + 1]; e++) {
        const lane factor = other[places[e]] * upper[starts[rows[e]]];
        const int64_t end = starts[rows[e] + 1];
        for (int64_t k = places[e]; k < end; k++) work[index[k]] -= factor * own[k];
      }
      for (int64_t k = starts[i]; k < starts[i + 1]; k++) own[k] = work[index[k]];
    }
    upper[starts[i]] = 1 / upper[starts[i]];
  }
  RESTORE_DENORMALS;
}

/* The solve with those factors, in place. */
static void own_solve(int64_t n, const int32_t *starts, const int32_t *index, const lane *upper, const lane *lower, lane *x) {
  for (int64_t i = 0; i < n; i++) {
    const lane scaled = x[i] * upper[starts[i]];
    const int64_t end = starts[i + 1];
    for (int64_t k = starts[i] + 1; k < end; k++) x[index[k]] -= lower[k] * scaled;
  }
  for (int64_t i = n - 1; i >= 0; i--) {
    lane a = x[i], b = ZERO;
    int64_t k = starts[i + 1] - 1;
    for (; k > starts[i] + 1; k -= 2) a -= upper[k] * x[index[k]], b -= upper[k - 1] * x[index[k - 1]];
    if (k > starts[i]) b -= upper[k] * x[index[k]];
    x[i] = (a + b) * upper[starts[i]];
  }
}
