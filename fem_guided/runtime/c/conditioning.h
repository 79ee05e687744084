/* What a guide does to a step, as stepping/conditioning.py states it. stepping/compiled_loop.py fills `Step`, field for
   field. */
typedef struct {
  const Transition *transition;
  double time;
  const double *lifts, *amplitude, *averaging;
  const Op *open_sensors; /* null unless the guide steers by averages */
  int64_t rank, followed, is_single; /* `basis` and `pushed` then hold floats */
  double constant;
  const double *basis, *pushed, *gains, *target;
  const Op *sparse_basis, *sparse_pushed; /* with a row for each column of the guide, if they are mostly zero */
  const Op *residual_gain, *noise_gain;   /* of a `LocalConditioning` */
  int64_t first_row;
  const Op *exchange; /* sums its sensors over the ranks that they touch */
} Step;

/* A guide that changes with every step comes from main memory. So each product, while it reads its own matrix,
   fetches as many bytes of a later one, from `ahead` on, unless that is null. */
INLINE void fetch(const double **ahead) {
  if (*ahead) __builtin_prefetch(*ahead, 0, 2), *ahead += 8;
}

#if W == 1
/* The product below for 8 * `vectors` columns, less the first `done`. */
INLINE void add_columns(const double *A, int64_t rows, int64_t stride, const lane *x, lane *y, int vectors, int done,
                        const double **ahead) {
  vec8 even[4] = {0}, odd[4] = {0};
  int64_t i = 0;
  for (; i + 2 <= rows; i += 2)
    for (int b = 0; b < vectors; b++) {
      fetch(ahead), fetch(ahead);
      even[b] += x[i] * *(const vec8 *)(A + i * stride + 8 * b);
      odd[b] += x[i + 1] * *(const vec8 *)(A + (i + 1) * stride + 8 * b);
    }
  for (int b = 0; b < vectors; b++) {
    if (i < rows) even[b] += x[i] * *(const vec8 *)(A + i * stride + 8 * b);
    even[b] += odd[b];
  }
  for (int j = done; j < 8 * vectors; j++) y[j] += even[j / 8][j % 8];
}
#else
INLINE void add_columns(const double *A, int64_t rows, int64_t stride, const lane *x, lane *y, int vectors, int done,
                        const double **ahead) {
  for (int b = 0; b < 8 * vectors; b += 8)
    for (int l = 0; l < W; l += 8) {
      vec8 sum[8] = {0};
      for (int64_t i = 0; i < rows; i++) {
        fetch(ahead);
        for (int j = 0; j < 8; j++) sum[j] += A[i * stride + b + j] * *(const vec8 *)&AT(x[i], l);
      }
      for (int j = 0; j < 8; j++)
        if (j >= done) *(vec8 *)&AT(y[b + j], l) += sum[j];
    }
}
#endif

/* y += transpose(A) x, for a row-major A. */
static void add_product(const double *A, int64_t rows, int64_t columns, const lane *x, lane *y, const double *ahead) {
  for (int64_t i = 0; i < rows; i += 128, A += 128 * columns) {
    const int64_t count = MIN(128, rows - i);
    int64_t j = 0;
    for (; j + 32 <= columns; j += 32) add_columns(A + j, count, columns, x + i, y + j, 4, 0, &ahead);
    for (; j + 8 <= columns; j += 8) add_columns(A + j, count, columns, x + i, y + j, 1, 0, &ahead);
    if (j < columns && j > 0)
      add_columns(A + columns - 8, count, columns, x + i, y + columns - 8, 1, 8 - (columns - j), &ahead);
    else
      for (; j < columns; j++)
        for (int64_t k = 0; k < count; k++) y[j] += A[k * columns + j] * x[i + k];
  }
}

/* a += transpose(A) x and b += transpose(A) y. A single path is bound by reading A, so it reads A once. */
static void add_products(const double *A, int64_t rows, int64_t columns, const lane *x, const lane *y, lane *a, lane *b,
                         const double *ahead) {
  for (int64_t first = 0; first < rows; first += 128, A += 128 * columns, x += 128, y += 128) {
    const int64_t count = MIN(128, rows - first);
#if W == 1
    if (columns >= 8) {
      for (int64_t j = 0; j < columns; j += 16) {
        const int64_t at[2] = {MIN(j, columns - 8), MIN(j + 8, columns - 8)};
        vec8 with_x[2] = {0}, with_y[2] = {0};
        for (int64_t i = 0; i < count; i++)
          for (int h = 0; h < 2; h++) {
            const vec8 row = *(const vec8 *)(A + i * columns + at[h]);
            fetch(&ahead);
            with_x[h] += x[i] * row, with_y[h] += y[i] * row;
          }
        double sums[2][2][8];
        memcpy(sums[0], with_x, sizeof with_x), memcpy(sums[1], with_y, sizeof with_y);
        for (int h = 0; h < 2; h++)
          for (int64_t k = j + 8 * h; k < at[h] + 8; k++) a[k] += sums[0][h][k - at[h]], b[k] += sums[1][h][k - at[h]];
      }
      continue;
    }
#endif
    add_product(A, count, columns, x, a, ahead ? ahead + first * columns : NULL);
    add_product(A, count, columns, y, b, NULL);
  }
}

/* The two products of a guide in single precision. A few rows of the state at a time, it is widened into `work`. */
#define WIDENED_ROWS 64
static void add_single_products(const float *basis, int64_t n, int64_t r, const lane *u, const lane *eta, lane *a, lane *p,
                                double *work) {
  for (int64_t first = 0; first < n; first += WIDENED_ROWS) {
    const int64_t count = MIN(WIDENED_ROWS, n - first);
    for (int64_t e = 0; e < count * r; e++) work[e] = basis[first * r + e];
    add_products(work, count, r, u + first, eta + first, a, p, NULL);
  }
}

static void add_single_push(const float *pushed, int64_t r, int64_t n, const lane *k, lane *out, double *work) {
  for (int64_t first = 0; first < n; first += WIDENED_ROWS) {
    const int64_t count = MIN(WIDENED_ROWS, n - first);
    for (int64_t j = 0; j < r; j++)
      for (int64_t i = 0; i < count; i++) work[j * count + i] = pushed[j * n + first + i];
    add_product(work, r, count, k, out + first, NULL);
  }
}

/* Adds the guiding term to `out`, which may be u, and the step's share to the log weight. */
static void add_guide(const Step *step, const Step *next, const double *shift, int64_t n, const lane *u, const lane *eta,
                      const lane *averages, lane *out, lane *log_weight, lane *work) {
  const int64_t r = step->rank;
  lane *a = work, *p = a + r, *k = p + r;
  if (step->sparse_basis) {
    apply(step->sparse_basis, u, a, NULL);
    apply(step->sparse_basis, eta, p, NULL);
  } else {
    memset(a, 0, 2 * r * sizeof(lane));
    if (step->is_single)
      add_single_products((const float *)step->basis, n, r, u, eta, a, p, (double *)(k + r));
    else
      add_products(step->basis, n, r, u, eta, a, p, next ? step->pushed : NULL);
  }
  sum_over_ranks(step->transition->total, a, 2 * r);
  for (int64_t j = 0; j < r; j++) k[j] = ZERO + step->target[j];
  const int64_t open = step->open_sensors ? step->open_sensors->rows : 0;
  if (open) {
    apply(step->open_sensors, averages, k + r, NULL);
    sum_over_ranks(step->transition->total, k + r, open);
    add_product(step->target + r, open, r, k + r, k, NULL);
  }
  for (int64_t q = 0; q < step->followed; q++)
    for (int64_t j = 0; j < r; j++) k[j] += shift[q] * step->target[(1 + open + q) * r + j];
  add_product(step->gains, 2 * r, r, a, k, next ? next->gains : NULL);
  add_product(step->gains + 2 * r * r, r, r, k, p, next ? next->gains + 2 * r * r : NULL);
  lane sum = ZERO + step->constant;
  for (int64_t j = 0; j < r; j++) sum -= k[j] * p[j];
  *log_weight += sum;
  const Op *pushed = step->sparse_pushed;
  if (!pushed && step->is_single)
    add_single_push((const float *)step->pushed, r, n, k, out, (double *)(k + r));
  else if (!pushed)
    add_product(step->pushed, r, n, k, out, next ? next->basis : NULL);
  else
    for (int64_t j = 0; j < r; j++)
      for (int64_t e = pushed->starts[j]; e < pushed->starts[j + 1]; e++) out[pushed->index[e]] += pushed->values[e] * k[j];
}

/* The same for a `LocalConditioning`. It adds the guiding term to `out`, which may be u, and this rank's share
   to the log weight. The terms of that are also added to `by_dof`, unless it is null. */
static void add_local_guide(const Step *step, int64_t n, const lane *u, const lane *w, const lane *eta,
                            const lane *source, const lane *averages, lane *out, lane *log_weight, lane *by_dof,
                            lane *work) {
  const Transition *transition = step->transition;
  const int64_t r = step->rank;
  Op basis = *step->sparse_basis, residual_gain = *step->residual_gain, noise_gain = *step->noise_gain;
  basis.starts += step->first_row, residual_gain.starts += step->first_row, noise_gain.starts += step->first_row;
  lane *a = work, *p = a + r, *load = a + PADDED(2 * r), *first = load + PADDED(n), *second = first + PADDED(n);
  work = second + PADDED(n);
  for (int64_t j = 0; j < r; j++) {
    a[j] = row_product(&basis, j, u);
    if (step->open_sensors) a[j] += row_product(step->open_sensors, j, averages);
    p[j] = row_product(&basis, j, eta);
  }
  sum_over_ranks(step->exchange, a, 2 * r);
  memset(load, 0, n * sizeof(lane));
  for (int64_t j = 0; j < r; j++) {
    if (basis.starts[j] == basis.starts[j + 1]) continue;
    const lane k = step->target[j] - row_product(&residual_gain, j, a) - row_product(&noise_gain, j, p);
    for (int64_t e = basis.starts[j], end = basis.starts[j + 1]; e < end; e++) load[basis.index[e]] += basis.values[e] * k;
  }
  if (transition->forward.to_points)
    multiply_by_assumed(transition->transposed.from_points, step->amplitude, transition->transposed.to_points, load, load,
                        work);
  const lane *b = transition->to_source ? source : w;
  const lane *v = transition->to_source ? applied(transition->to_source, load, first, work) : load;
  const lane *shift = applied(transition->placed_covariance, v, second, work);
  lane sum = ZERO;
  for (int64_t i = 0; i < n; i++) {
    const lane term = v[i] * (b[i] + 0.5 * shift[i]);
    sum -= term;
    if (by_dof) by_dof[i] -= term;
  }
  *log_weight += step->constant + sum;
  const Op *noise = transition->forward.noise;
  const lane *push = transition->to_source ? applied(noise, shift, shift == load ? first : load, work) : shift;
  for (int64_t i = 0; i < n; i++) out[i] += push[i];
}
