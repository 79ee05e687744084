/* Paths under a guide that shifts the noise's source, and the gradients of their log weights by a backward sweep.
   gradients/sweeps.py states the formulas, and fills these structures. Paths differ in their parameters, so each has
   its own operators. They go through time together, and share each step of the guide while it is in the cache. */
#if W == 1
typedef struct {
  const Op *explicit, *noise, *solve, *to_points, *from_points, *stiffness, *correction;
} Operators;
typedef struct {
  Operators forward, transposed;
  const Op *source_covariance, *total;
  double dt, drift_weight;
} PathScheme;
typedef struct {
  int64_t rank, followed;
  const float *basis, *seen; /* a row for each column of the guide */
  const double *target, *damping;
  double time;
} Shift;
typedef struct {
  const PathScheme *const *schemes;
  const double *const *lifts;
  const Term *const *terms, *const *amplitudes;
  int64_t term_count, most_rank;
  const double *followed;
  double *noise, *shifted, *states, *gains, *log_weight;                    /* a row for each step */
  double *state_duals, *load_duals, *guide_duals, *noise_duals, *followed_duals;
} Path;

typedef float floats8 __attribute__((vector_size(32), aligned(4), may_alias));

/* GCC would convert the two halves apart. */
INLINE vec8 widened(const float *numbers) {
#if defined(__AVX512F__) && !defined(__clang__)
  return __builtin_ia32_cvtps2pd512_mask(*(const floats8 *)numbers, (vec8){0}, 255, 4);
#else
  return __builtin_convertvector(*(const floats8 *)numbers, vec8);
#endif
}

/* y = A x, for `rows` rows of A that lie n apart. It fetches as much of `ahead`. */
INLINE void few_dots(const int rows, const float *A, int64_t n, const double *x, double *y, const float *ahead) {
  vec8 sums[8] = {0};
  int64_t i = 0;
  for (; i + 8 <= n; i += 8) {
    const vec8 values = *(const vec8 *)(x + i);
    for (int j = 0; j < rows; j += 2) __builtin_prefetch(ahead + i * rows + 8 * j, 0, 2);
    for (int j = 0; j < rows; j++) sums[j] += widened(A + j * n + i) * values;
  }
  for (int j = 0; j < rows; j++) {
    const vec8 s = sums[j];
    y[j] = ((s[0] + s[4]) + (s[2] + s[6])) + ((s[1] + s[5]) + (s[3] + s[7]));
  }
  for (; i < n; i++)
    for (int j = 0; j < rows; j++) y[j] += A[j * n + i] * x[i];
}

/* The guide comes from main memory. So each product fetches a matrix of the same size that is needed later. */
static void dots(const float *A, int64_t rows, int64_t n, const double *x, double *y, const float *ahead) {
  int64_t j = 0;
  for (; j + 4 <= rows; j += 4) few_dots(4, A + j * n, n, x, y + j, ahead + j * n);
  for (; j < rows; j++) few_dots(1, A + j * n, n, x, y + j, ahead + j * n);
}

INLINE void add_few_rows(const int rows, const float *A, int64_t n, const double *x, double *y, const float *ahead) {
  double factors[4];
  for (int j = 0; j < rows; j++) factors[j] = x[j];
  int64_t i = 0;
  for (; i + 8 <= n; i += 8) {
    vec8 sum = *(const vec8 *)(y + i);
    for (int j = 0; j < rows; j += 2) __builtin_prefetch(ahead + i * rows + 8 * j, 0, 2);
    for (int j = 0; j < rows; j++) sum += factors[j] * widened(A + j * n + i);
    *(vec8 *)(y + i) = sum;
  }
  for (; i < n; i++)
    for (int j = 0; j < rows; j++) y[i] += factors[j] * A[j * n + i];
}

/* y += transpose(A) x. */
static void add_rows(const float *A, int64_t rows, int64_t n, const double *x, double *y, const float *ahead) {
  int64_t j = 0;
  for (; j + 4 <= rows; j += 4) add_few_rows(4, A + j * n, n, x + j, y, ahead + j * n);
  for (; j < rows; j++) add_few_rows(1, A + j * n, n, x + j, y, ahead + j * n);
}

static void add_image(const Op *op, const double *x, double *y, double *work) {
  const double *image = applied(op, x, work, work + PADDED(op->rows));
  for (int64_t i = 0; i < op->rows; i++) y[i] += image[i];
}

/* The values of G at its points, in the first of `work`. */
static double *amplitude_at(const Term *amplitude, int64_t points, double t, const double *x, double *work) {
  memset(work, 0, points * sizeof(double));
  add_drift(amplitude, t, 1, x, work, work + PADDED(points));
  return work;
}

/* With `knows_shifted` the step takes the shifted source as given, and finds the noise that leads to it. */
static void step_forward(const Shift *guide, const Shift *later, const Path *path, int64_t k, int knows_shifted, double *work) {
  const PathScheme *scheme = path->schemes[k];
  const Operators *op = &scheme->forward;
  const int64_t n = op->solve->rows, m = op->noise->columns, r = guide->rank;
  const double *x = path->states + k * n;
  double *b = path->noise + k * m, *shifted = path->shifted + k * m, *next = path->states + (k + 1) * n;
  double *gain = path->gains + 2 * k * path->most_rank, *p = gain + r;
  double *u = work, *w = u + PADDED(n), *v = w + PADDED(n), *push = v + PADDED(m);
  work = push + PADDED(m);
  apply(op->explicit, x, u, work);
  if (scheme->drift_weight) add_terms(path->terms[k], path->term_count, guide->time, scheme->drift_weight, x, u, work);

  dots(guide->basis, r, n, u, gain, guide->basis);
  dots(guide->seen, r, m, knows_shifted ? shifted : b, p, later->basis);
  sum_over_ranks(scheme->total, gain, 2 * r);
  for (int64_t j = 0; j < r; j++) {
    const double damping = guide->damping[j];
    gain[j] = guide->target[j] - gain[j] - damping * p[j];
    for (int64_t q = 0; q < guide->followed; q++) gain[j] += path->followed[q] * guide->target[(q + 1) * r + j];
    if (knows_shifted) gain[j] /= fmax(1 / damping - 1, 1e-3);
  }
  memset(v, 0, m * sizeof(double));
  add_rows(guide->seen, r, m, gain, v, later->seen);
  const double *shift = applied(scheme->source_covariance, v, push, work);
  if (knows_shifted)
    for (int64_t i = 0; i < m; i++) b[i] = shifted[i] - shift[i];
  double sum = 0;
#pragma omp simd reduction(+ : sum)
  for (int64_t i = 0; i < m; i++) {
    sum += v[i] * (b[i] + 0.5 * shift[i]);
    shifted[i] = b[i] + shift[i];
  }
  *path->log_weight -= sum;

  apply(op->noise, shifted, w, work);
  if (op->to_points) {
    const int64_t points = op->to_points->rows;
    double *values = amplitude_at(path->amplitudes[k], points, guide->time, x, work), *rest = values + PADDED(points);
    multiply_by_assumed(op->to_points, values, op->from_points, w, w, rest);
  }
  for (int64_t i = 0; i < n; i++) u[i] += w[i];
  apply(op->solve, u, next, work);
  if (path->lifts[k])
    for (int64_t i = 0; i < n; i++) next[i] += path->lifts[k][i];
  if (op->correction) {
    apply(op->stiffness, next, u, work);
    add_terms(path->terms[k + 1], path->term_count, guide->time + scheme->dt, 1, next, u, work);
    add_image(op->correction, u, next, work);
  }
}

/* x_dual += weight * transpose(Jacobian of the term at x) dual. */
static void add_transposed_jacobian(const Term *term, double t, double weight, const double *x, const double *dual,
                                    double *x_dual, double *work) {
  const int64_t values = term->scatter->columns;
  const double *seen = applied(term->scatter_transposed, dual, work, work + PADDED(values));
  work += PADDED(values);
  if (!term->function) {
    const int64_t n = term->state_size, size = n + term->integral_count;
    double *extended = work, *extended_dual = extended + PADDED(size);
    work = extended_dual + PADDED(size);
    memcpy(extended, x, n * sizeof(double));
    memset(extended + n, 0, term->integral_count * sizeof(double));
    memset(extended_dual, 0, size * sizeof(double));
    for (int64_t k = 0; k < term->integral_count; k++) add_drift(term->integrals + k, t, 1, x, extended + n + k, work);
    if (term->integral_count) sum_over_ranks(term->total, extended + n, term->integral_count);
    for (int64_t k = 0; k < term->part_count; k++)
      add_transposed_jacobian(term->parts + k, t, weight, extended, seen, extended_dual, work);
    if (term->integral_count) sum_over_ranks(term->total, extended_dual + n, term->integral_count);
    for (int64_t i = 0; i < n; i++) x_dual[i] += extended_dual[i];
    for (int64_t k = 0; k < term->integral_count; k++)
      add_transposed_jacobian(term->integrals + k, t, 1, x, extended_dual + n + k, x_dual, work);
    return;
  }
  if (!term->derivative) return;
  const int64_t points = term->points, rows = term->gather->rows, inputs = rows / MAX(points, 1);
  double *in = work, *slopes = in + PADDED(rows);
  work = slopes + PADDED(inputs * values);
  term->derivative(points, 1, applied(term->gather, x, in, work), slopes, term->fields, term->constants, t);
  memset(in, 0, rows * sizeof(double));
  for (int64_t j = 0; j < inputs; j++)
    for (int64_t first = 0; first < values; first += points)
      for (int64_t i = 0; i < points; i++) in[j * points + i] += weight * slopes[j * values + first + i] * seen[first + i];
  add_image(term->gather_transposed, in, x_dual, work);
}

/* From the dual of the state after step k, it adds to that of the state before. */
static void step_backward(const Shift *guide, const Shift *later, const Path *path, int64_t k, double *work) {
  const PathScheme *scheme = path->schemes[k];
  const Operators *op = &scheme->transposed, *forward = &scheme->forward;
  const int64_t n = op->solve->rows, m = op->noise->rows, r = guide->rank;
  const double *x = path->states + k * n, *shifted = path->shifted + k * m, *gain = path->gains + 2 * k * path->most_rank;
  const double *after = path->state_duals + (k + 1) * n;
  double *before = path->state_duals + k * n, *load = path->load_duals + k * n, *guided = path->guide_duals + k * n;
  double *b = path->noise_duals + k * m;
  double *u = work, *w = u + PADDED(n), *v = w + PADDED(n), *gain_dual = v + PADDED(m), *p = gain_dual + PADDED(r);
  work = p + PADDED(r);
  if (op->correction) {
    apply(op->correction, after, w, work);
    apply(op->stiffness, w, u, work);
    for (int64_t j = 0; j < path->term_count; j++)
      add_transposed_jacobian(path->terms[k + 1] + j, guide->time + scheme->dt, 1, x + n, w, u, work);
    for (int64_t i = 0; i < n; i++) u[i] += after[i];
    after = u;
  }
  apply(op->solve, after, load, work);

  const double *noise_dual = load;
  if (op->to_points) {
    const int64_t points = forward->to_points->rows;
    double *seen = work, *values = seen + PADDED(points), *rest = values + PADDED(points);
    apply(op->from_points, load, seen, rest);
    apply(forward->noise, shifted, w, rest);
    apply(forward->to_points, w, values, rest);
    for (int64_t i = 0; i < points; i++) values[i] *= seen[i];
    add_transposed_jacobian(path->amplitudes[k], guide->time, 1, x, values, before, rest);
    amplitude_at(path->amplitudes[k], points, guide->time, x, values);
    for (int64_t i = 0; i < points; i++) values[i] *= seen[i];
    apply(op->to_points, values, w, rest);
    noise_dual = w;
  }
  apply(op->noise, noise_dual, b, work);

  /* The log weight's own terms are -v (b + S v / 2), with v = transpose(seen) gain. */
  apply(scheme->source_covariance, b, v, work);
  for (int64_t i = 0; i < m; i++) v[i] -= shifted[i];
  dots(guide->seen, r, m, v, gain_dual, guide->seen);
  sum_over_ranks(scheme->total, gain_dual, r);
  for (int64_t j = 0; j < r; j++) {
    for (int64_t q = 0; q < guide->followed; q++) path->followed_duals[q] += gain_dual[j] * guide->target[(q + 1) * r + j];
    p[j] = -gain[j] - guide->damping[j] * gain_dual[j];
    gain_dual[j] = -gain_dual[j];
  }
  add_rows(guide->seen, r, m, p, b, later->seen);
  memset(guided, 0, n * sizeof(double));
  add_rows(guide->basis, r, n, gain_dual, guided, later->basis);

  for (int64_t i = 0; i < n; i++) u[i] = load[i] + guided[i];
  add_image(op->explicit, u, before, work);
  if (scheme->drift_weight)
    for (int64_t j = 0; j < path->term_count; j++)
      add_transposed_jacobian(path->terms[k] + j, guide->time, scheme->drift_weight, x, u, before, work);
}

void sweep_paths(const Shift *guide, int64_t steps, const Path *paths, int64_t count, int64_t knows_shifted, double *work) {
  FLUSH_DENORMALS;
  for (int64_t k = 0; k < steps; k++)
    for (int64_t j = 0; j < count; j++) step_forward(guide + k, guide + MIN(k + 1, steps - 1), paths + j, k, knows_shifted, work);
  RESTORE_DENORMALS;
}

void sweep_duals(const Shift *guide, int64_t steps, const Path *paths, int64_t count, double *work) {
  FLUSH_DENORMALS;
  for (int64_t k = steps - 1; k >= 0; k--)
    for (int64_t j = 0; j < count; j++) step_backward(guide + k, guide + MAX(k - 1, 0), paths + j, k, work);
  RESTORE_DENORMALS;
}
#endif
