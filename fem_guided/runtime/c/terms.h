/* The terms of a drift, on tiles. stepping/compiled_terms.py fills the structure, field for field. */
typedef void (*Pointwise)(int64_t points, int64_t width, const double *in, double *out, const double *fields,
                          const double *constants, double t);
typedef struct Term {
  const Op *gather, *scatter, *spread; /* `spread`, if given, is the transpose of a sparse `scatter` */
  Pointwise function;
  const double *fields, *constants;
  int64_t points, field_count;
  /* A term without a function is `scatter` times the sum of its `parts`. They see the state, which has
     `state_size` rows, followed by the value of each of the `integrals`. */
  const struct Term *parts, *integrals;
  int64_t part_count, integral_count, state_size;
} Term;

static void add_drift(const Term *term, double t, double weight, const lane *x, lane *u, lane *work);

/* The drift for a few points at a time, whose values then never leave the cache. */
static void add_drift_in_pieces(const Term *term, double t, double weight, const lane *x, lane *u, lane *work) {
  const Op gather = *term->gather, spread = *term->spread;
  const int64_t points = term->points, inputs = gather.rows / points, outputs = spread.rows / points;
  for (int64_t first = 0; first < points; first += 512 / W) {
    const int64_t count = MIN(512 / W, points - first);
    lane *in = work, *out = in + PADDED(inputs * count);
    for (int64_t j = 0; j < inputs; j++)
      for (int64_t i = 0; i < count; i++) in[j * count + i] = row_product(&gather, j * points + first + i, x);
    double *fields = (double *)(out + PADDED(outputs * count));
    for (int64_t j = 0; j < term->field_count; j++)
      memcpy(fields + j * count, term->fields + j * points + first, count * sizeof(double));
    term->function(count, W, (const double *)in, (double *)out, fields, term->constants, t);
    for (int64_t j = 0; j < outputs; j++)
      for (int64_t i = 0, row = j * points + first; i < count; i++, row++) {
        const lane value = weight * out[j * count + i];
        for (int64_t e = spread.starts[row], end = spread.starts[row + 1]; e < end; e++)
          u[spread.index[e]] += spread.values[e] * value;
      }
  }
}

static void add_sum(const Term *term, double t, double weight, const lane *x, lane *u, lane *work) {
  if (term->integral_count) {
    const int64_t n = term->state_size;
    lane *extended = work;
    work += PADDED(n + term->integral_count);
    memcpy(extended, x, n * sizeof(lane));
    for (int64_t k = 0; k < term->integral_count; k++) {
      extended[n + k] = ZERO;
      add_drift(term->integrals + k, t, 1, x, extended + n + k, work);
    }
    x = extended;
  }
  if (is_identity(term->scatter)) {
    for (int64_t k = 0; k < term->part_count; k++) add_drift(term->parts + k, t, weight, x, u, work);
    return;
  }
  const int64_t rows = term->scatter->rows, columns = term->scatter->columns;
  lane *sum = work, *drift = sum + PADDED(columns);
  work = drift + PADDED(rows);
  memset(sum, 0, columns * sizeof(lane));
  for (int64_t k = 0; k < term->part_count; k++) add_drift(term->parts + k, t, weight, x, sum, work);
  apply(term->scatter, sum, drift, work);
  for (int64_t i = 0; i < rows; i++) u[i] += drift[i];
}

/* u += weight * term(t, x). */
static void add_drift(const Term *term, double t, double weight, const lane *x, lane *u, lane *work) {
  if (!term->function) {
    add_sum(term, t, weight, x, u, work);
    return;
  }
  if (term->spread) {
    add_drift_in_pieces(term, t, weight, x, u, work);
    return;
  }
  const int64_t n = term->scatter->rows;
  lane *in = work, *out = in + PADDED(term->gather->rows), *load = out + PADDED(term->scatter->columns);
  work = load + PADDED(n);
  term->function(term->points, W, (const double *)applied(term->gather, x, in, work), (double *)out, term->fields,
                 term->constants, t);
  const lane *drift = applied(term->scatter, out, load, work);
  for (int64_t i = 0; i < n; i++) u[i] += weight * drift[i];
}
