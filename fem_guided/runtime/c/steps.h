/* The guided time loop. stepping/scheme.py and stepping/steps.py state the formulas, and stepping/advance.py has
   the general counterpart. stepping/compiled_loop.py fills these structures, field for field. */
typedef struct {
  double dt, drift_weight;
  const Op *explicit, *noise, *solve;
  /* For a `LocalConditioning`. `to_source` is null unless the source lies at the dofs. */
  const Op *to_source, *source_covariance;
  const Op *to_points, *from_points, *to_points_transposed, *from_points_transposed; /* null without G */
  const Op *stiffness, *correction; /* null unless F stands in a constraint */
  const Op *total;                  /* sums over the ranks of a split mesh */
} Scheme;
typedef struct {
  const Scheme *scheme;
  double time;
  const double *lift, *amplitude;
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

/* y = second (amplitude * first x), for the values of G that the guide assumes. y may be x. */
static void multiply_by_assumed(const Op *first, const double *amplitude, const Op *second, const lane *x, lane *y,
                                lane *work) {
  lane *values = work;
  work += PADDED(first->rows);
  const lane *at_points = applied(first, x, values, work);
  for (int64_t i = 0; i < first->rows; i++) values[i] = amplitude[i] * at_points[i];
  apply(second, values, y, work);
}

/* eta = G(t, x) w. */
static void multiply_by_own(const Scheme *scheme, const Term *amplitude, double t, const lane *x, const lane *w, lane *eta,
                            lane *work) {
  const int64_t points = scheme->to_points->rows;
  lane *values = work, *spare = values + PADDED(points);
  work = spare + PADDED(points);
  memset(values, 0, points * sizeof(lane));
  add_drift(amplitude, t, 1, x, values, work);
  const lane *at_points = applied(scheme->to_points, w, spare, work);
  for (int64_t i = 0; i < points; i++) values[i] *= at_points[i];
  apply(scheme->from_points, values, eta, work);
}

/* Adds the guiding term to `out`, which may be u, and the step's share to the log weight. */
static void add_guide(const Step *step, const Step *next, const double *shift, int64_t n, const lane *u, const lane *eta,
                      lane *out, lane *log_weight, lane *work) {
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
  sum_over_ranks(step->scheme->total, a, 2 * r);
  for (int64_t j = 0; j < r; j++) k[j] = ZERO + step->target[j];
  for (int64_t q = 0; q < step->followed; q++)
    for (int64_t j = 0; j < r; j++) k[j] += shift[q] * step->target[(q + 1) * r + j];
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

/* The same for a `LocalConditioning`, in local_guide.h. */
static void add_local_guide(const Step *step, int64_t n, const lane *u, const lane *w, const lane *eta,
                            const lane *source, lane *out, lane *log_weight, lane *by_dof, lane *work);

static void add_terms(const Term *terms, int64_t count, double t, double weight, const lane *x, lane *u, lane *work) {
  for (int64_t j = 0; j < count; j++) add_drift(terms + j, t, weight, x, u, work);
}

/* `terms[0]` and `amplitude` are F and G at the step's start, and `terms[1]` is F at its end. */
static void take_step(const Step *step, const Step *next, const Term *const *terms, int64_t term_count,
                      const Term *amplitude, const double *shift, const lane *source, lane *x, lane *log_weight,
                      lane *by_dof, lane *work) {
  const Scheme *scheme = step->scheme;
  const int64_t n = scheme->solve->rows;
  lane *u = work, *w = u + PADDED(n), *eta = w, *pushed = u;
  work = w + PADDED(n);
  apply(scheme->explicit, x, u, work);
  if (scheme->drift_weight) add_terms(terms[0], term_count, step->time, scheme->drift_weight, x, u, work);
  apply(scheme->noise, source, w, work);
  if (scheme->to_points) {
    eta = work, pushed = w, work += PADDED(n);
    if (step->rank) multiply_by_assumed(scheme->to_points, step->amplitude, scheme->from_points, w, eta, work);
  }
  if (step->residual_gain)
    add_local_guide(step, n, u, w, eta, source, pushed, log_weight, by_dof, work);
  else if (step->rank)
    add_guide(step, next, shift, n, u, eta, pushed, log_weight, work);
  if (scheme->to_points) multiply_by_own(scheme, amplitude, step->time, x, w, eta, work);
  if (is_identity(scheme->solve))
    for (int64_t i = 0; i < n; i++) x[i] = u[i] + eta[i];
  else {
    for (int64_t i = 0; i < n; i++) u[i] += eta[i];
    apply(scheme->solve, u, x, work);
  }
  if (step->lift)
    for (int64_t i = 0; i < n; i++) x[i] += step->lift[i];
  if (scheme->correction) {
    apply(scheme->stiffness, x, u, work);
    add_terms(terms[1], term_count, step->time + scheme->dt, 1, x, u, work);
    apply(scheme->correction, u, w, work);
    for (int64_t i = 0; i < n; i++) x[i] += w[i];
  }
}

/* Takes `count` steps from the columns `begin` to `end` of `start`. After step k, if slots[k] is not negative, the
   states and the log weights so far are written to that slot. `group` tiles go through time together, to share the
   guide while it is in cache. The terms of a local log weight are added to the block `by_dof`, unless it is null.
   `terms` and `amplitudes` have an entry for the start of each step, and for the end of the last. */
void advance(const Step *steps, int64_t count, const Term *const *terms, int64_t term_count,
             const Term *const *amplitudes, const double *shift,
             const int64_t *slots, const double *start, int64_t particles, int64_t begin, int64_t end, int64_t group,
             const float *noise, int64_t noise_stride, double *states, double *log_weights, double *by_dof,
             lane *work) {
  FLUSH_DENORMALS;
  const int64_t n = steps->scheme->solve->rows, m = steps->scheme->noise->columns;
  const int64_t tile = PADDED(by_dof ? 2 * n + 1 : n + 1);
  lane *tiles = work, *source = tiles + group * tile;
  for (int64_t from = begin; from < end; from += group * W)
    for (int64_t k = 0; k < count; k++)
      for (int64_t first = from; first < MIN(end, from + group * W); first += W) {
        lane *x = tiles + (first - from) / W * tile, *log_weight = x + n, *own_terms = by_dof ? x + n + 1 : NULL;
        if (k == 0 && by_dof) load_tile(own_terms, by_dof, n, particles, first);
        if (k == 0) load_tile(x, start, n, particles, first), *log_weight = ZERO;
        load_noise(source, noise + first * noise_stride + k * m, m, noise_stride, MIN(W, particles - first));
        const int fetches = first == from && k + 1 < count && n * steps[k].rank < 25000; /* if both fit in cache */
        take_step(steps + k, fetches ? steps + k + 1 : NULL, terms + k, term_count, amplitudes[k], shift, source, x,
                  log_weight, own_terms, source + PADDED(m));
        if (k == count - 1 && by_dof) store_tile(own_terms, by_dof, n, particles, first);
        if (slots[k] >= 0) {
          store_tile(x, states + slots[k] * n * particles, n, particles, first);
          store_tile(log_weight, log_weights + slots[k] * particles, 1, particles, first);
        }
      }
  RESTORE_DENORMALS;
}
