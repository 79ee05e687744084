/* Paths under a guide that shifts the noise's source, and the gradients of their log weights by a backward sweep.
   stepping/sweeps.py states the formulas, and fills these structures. Paths differ in their parameters, so each has
   its own operators. They go through time together, and share each step of the guide while it is in the cache. */
#if W == 1
typedef struct {
  int64_t rank, followed;
  const float *basis, *seen; /* a row for each column of the guide */
  const double *target, *damping;
  double time;
  const double *averaging;
  const Op *open_sensors; /* null unless the guide steers by averages */
} Shift;
typedef struct {
  const Transition *const *transitions;
  const double *const *lifts;
  const Term *const *terms, *const *amplitudes;
  int64_t term_count, most_rank, fields;
  const double *followed;
  /* The states, their duals and those of the loads have a row for each stage, and the rest one for each step. */
  double *noise, *shifted, *states, *averages, *gains, *log_weight;
  double *state_duals, *average_duals, *load_duals, *guide_duals, *noise_duals, *followed_duals;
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

INLINE ModelStep model_step(const Shift *guide, const Path *path, int64_t k) {
  return (ModelStep){path->transitions[k], guide->time, path->lifts[k], path->terms + k, path->amplitudes[k], path->term_count};
}

/* With `knows_shifted` the step takes the shifted source as given, and finds the noise that leads to it. */
static void step_forward(const Shift *guide, const Shift *later, const Path *path, int64_t k, int knows_shifted, double *work) {
  const ModelStep model = model_step(guide, path, k);
  const Transition *transition = model.transition;
  const Operators *op = &transition->forward;
  const int64_t n = op->solve->rows, m = op->noise->columns, r = guide->rank;
  double *x = path->states + k * transition->stages * n, *b = path->noise + k * m, *shifted = path->shifted + k * m;
  double *gain = path->gains + 2 * k * path->most_rank, *p = gain + r;
  double *u = work, *w = u + PADDED(n), *v = w + PADDED(n), *push = v + PADDED(m);
  work = push + PADDED(m);
  const int64_t extension = path->fields * n, open = guide->open_sensors ? guide->open_sensors->rows : 0;
  double *averages = memcpy(path->averages + (k + 1) * extension, path->averages + k * extension, extension * sizeof(double));
  begin_averages(guide->averaging, path->fields, n, x, averages);
  step_load(&model, x, x + n, u, work);

  dots(guide->basis, r, n, u, gain, guide->basis);
  dots(guide->seen, r, m, knows_shifted ? shifted : b, p, later->basis);
  sum_over_ranks(transition->total, gain, 2 * r);
  if (open) apply(guide->open_sensors, averages, work, NULL), sum_over_ranks(transition->total, work, open);
  for (int64_t j = 0; j < r; j++) {
    const double damping = guide->damping[j];
    gain[j] = guide->target[j] - gain[j] - damping * p[j];
    for (int64_t q = 0; q < open; q++) gain[j] += work[q] * guide->target[(1 + q) * r + j];
    for (int64_t q = 0; q < guide->followed; q++) gain[j] += path->followed[q] * guide->target[(1 + open + q) * r + j];
    if (knows_shifted) gain[j] /= fmax(1 / damping - 1, 1e-3);
  }
  memset(v, 0, m * sizeof(double));
  add_rows(guide->seen, r, m, gain, v, later->seen);
  const double *shift = applied(transition->source_covariance, v, push, work);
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
  if (op->to_points) multiply_by_own(&model, x, w, w, work);
  step_end(&model, u, w, x + transition->stages * n, work);
  end_averages(guide->averaging, path->fields, n, x + transition->stages * n, averages);
}

/* From the dual of the state after step k, it adds to that of the state before. */
static void step_backward(const Shift *guide, const Shift *later, const Path *path, int64_t k, double *work) {
  const ModelStep model = model_step(guide, path, k);
  const Transition *transition = model.transition;
  const int64_t n = transition->forward.noise->rows, m = transition->forward.noise->columns, r = guide->rank;
  const int64_t first = k * transition->stages * n;
  const double *states = path->states + first, *shifted = path->shifted + k * m;
  const double *gain = path->gains + 2 * k * path->most_rank;
  double *state_duals = path->state_duals + first, *load_duals = path->load_duals + first;
  double *guided = path->guide_duals + k * n, *b = path->noise_duals + k * m;
  double *u = work, *v = u + PADDED(n), *gain_dual = v + PADDED(m), *p = gain_dual + PADDED(r);
  work = p + PADDED(r);
  const int64_t fields = path->fields, open = guide->open_sensors ? guide->open_sensors->rows : 0;
  double *average_duals = path->average_duals + (k + 1) * fields * n;
  for (int64_t f = 0; f < fields; f++)
    add_multiple(n, guide->averaging[2 * fields + f], average_duals + f * n, state_duals + transition->stages * n);
  const double *load = step_end_adjoint(&model, states, state_duals, load_duals, work);
  step_noise_adjoint(&model, states, shifted, load, b, state_duals, work);

  /* The log weight's own terms are -v (b + S v / 2), with v = transpose(seen) gain. */
  apply(transition->source_covariance, b, v, work);
  for (int64_t i = 0; i < m; i++) v[i] -= shifted[i];
  dots(guide->seen, r, m, v, gain_dual, guide->seen);
  sum_over_ranks(transition->total, gain_dual, r);
  for (int64_t q = 0; q < open; q++) {
    const Op *sensors = guide->open_sensors;
    double seen_dual = 0;
    for (int64_t j = 0; j < r; j++) seen_dual += gain_dual[j] * guide->target[(1 + q) * r + j];
    for (int64_t e = sensors->starts[q]; e < sensors->starts[q + 1]; e++)
      average_duals[sensors->index[e]] += sensors->values[e] * seen_dual;
  }
  for (int64_t f = 0; f < fields; f++) {
    add_multiple(n, guide->averaging[f], average_duals + f * n, average_duals + (f - fields) * n);
    add_multiple(n, guide->averaging[fields + f], average_duals + f * n, state_duals);
  }
  for (int64_t j = 0; j < r; j++) {
    for (int64_t q = 0; q < guide->followed; q++)
      path->followed_duals[q] += gain_dual[j] * guide->target[(1 + open + q) * r + j];
    p[j] = -gain[j] - guide->damping[j] * gain_dual[j];
    gain_dual[j] = -gain_dual[j];
  }
  add_rows(guide->seen, r, m, p, b, later->seen);
  memset(guided, 0, n * sizeof(double));
  add_rows(guide->basis, r, n, gain_dual, guided, later->basis);

  for (int64_t i = 0; i < n; i++) u[i] = load[i] + guided[i];
  step_load_adjoint(&model, states, u, state_duals, load_duals, work);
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
