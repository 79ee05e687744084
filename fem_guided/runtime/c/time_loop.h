/* The guided time loop. stepping/time_loop.py has its counterpart for operators that are not compiled. */
static void take_step(const ModelStep *model, const Step *step, const Step *next, const double *shift, const lane *source,
                      lane *x, int64_t fields, lane *log_weight, lane *by_dof, lane *work) {
  const Operators *op = &step->transition->forward;
  const int64_t n = op->solve->rows;
  lane *u = work, *w = u + PADDED(n), *eta = w, *pushed = u;
  work = w + PADDED(n);
  begin_averages(step->averaging, fields, n, x, x + n);
  step_load(model, x, work, u, work + (step->transition->stages - 1) * PADDED(n));
  apply(op->noise, source, w, work);
  if (op->to_points) {
    eta = work, pushed = w, work += PADDED(n);
    if (step->rank) multiply_by_assumed(op->to_points, step->amplitude, op->from_points, w, eta, work);
  }
  if (step->residual_gain)
    add_local_guide(step, n, u, w, eta, source, x + n, pushed, log_weight, by_dof, work);
  else if (step->rank)
    add_guide(step, next, shift, n, u, eta, x + n, pushed, log_weight, work);
  if (op->to_points) multiply_by_own(model, x, w, eta, work);
  step_end(model, u, eta, x, work);
  end_averages(step->averaging, fields, n, x, x + n);
}

/* Takes `count` steps from the columns `begin` to `end` of `start`. After step k, if slots[k] is not negative, the
   states and the log weights so far are written to that slot. `group` tiles go through time together, to share the
   guide while it is in cache. The terms of a local log weight are added to the block `by_dof`, unless it is null.
   `terms` and `amplitudes` have an entry for the start of each step, and for the end of the last. The states are extended
   by so many `fields` of averages. */
void advance(const Step *steps, int64_t count, const Term *const *terms, int64_t term_count,
             const Term *const *amplitudes, const double *shift,
             const int64_t *slots, const double *start, int64_t fields, int64_t particles, int64_t begin, int64_t end,
             int64_t group, const float *noise, int64_t noise_stride, double *states, double *log_weights,
             double *by_dof, lane *work) {
  FLUSH_DENORMALS;
  const int64_t n = steps->transition->forward.solve->rows, m = steps->transition->forward.noise->columns;
  const int64_t rows = (1 + fields) * n, tile = PADDED(by_dof ? rows + 1 + n : rows + 1);
  lane *tiles = work, *source = tiles + group * tile;
  for (int64_t from = begin; from < end; from += group * W)
    for (int64_t k = 0; k < count; k++)
      for (int64_t first = from; first < MIN(end, from + group * W); first += W) {
        lane *x = tiles + (first - from) / W * tile, *log_weight = x + rows, *own_terms = by_dof ? x + rows + 1 : NULL;
        if (k == 0 && by_dof) load_tile(own_terms, by_dof, n, particles, first);
        if (k == 0) load_tile(x, start, rows, particles, first), *log_weight = ZERO;
        load_noise(source, noise + first * noise_stride + k * m, m, noise_stride, MIN(W, particles - first));
        const int fetches = first == from && k + 1 < count && n * steps[k].rank < 25000; /* if both fit in cache */
        const ModelStep model = {steps[k].transition, steps[k].time, steps[k].lifts, terms + k, amplitudes[k], term_count};
        take_step(&model, steps + k, fetches ? steps + k + 1 : NULL, shift, source, x, fields, log_weight, own_terms,
                  source + PADDED(m));
        if (k == count - 1 && by_dof) store_tile(own_terms, by_dof, n, particles, first);
        if (slots[k] >= 0) {
          store_tile(x, states + slots[k] * rows * particles, rows, particles, first);
          store_tile(log_weight, log_weights + slots[k] * particles, 1, particles, first);
        }
      }
  RESTORE_DENORMALS;
}
