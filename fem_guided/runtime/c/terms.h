/* The terms of a drift, on tiles. stepping/compiled_terms.py fills the structure, field for field. */
typedef void (*Pointwise)(int64_t points, int64_t width, const double *in, double *out, const double *fields,
                          const double *constants, double t);
typedef struct {
  const Op *gather, *scatter, *spread; /* `spread`, if given, is the transpose of a sparse `scatter` */
  Pointwise function;
  const double *fields, *constants;
  int64_t points;
} Term;

/* The drift for a few points at a time, whose values then never leave the cache. */
static void add_drift_in_pieces(const Term *term, double t, double weight, const lane *x, lane *u, lane *work) {
  const Op gather = *term->gather, spread = *term->spread;
  const int64_t points = term->points, inputs = gather.rows / points, outputs = spread.rows / points;
  for (int64_t first = 0; first < points; first += 512 / W) {
    const int64_t count = MIN(512 / W, points - first);
    lane *in = work, *out = in + PADDED(inputs * count);
    for (int64_t j = 0; j < inputs; j++)
      for (int64_t i = 0; i < count; i++) in[j * count + i] = row_product(&gather, j * points + first + i, x);
    term->function(count, W, (const double *)in, (double *)out, NULL, term->constants, t);
    for (int64_t j = 0; j < outputs; j++)
      for (int64_t i = 0, row = j * points + first; i < count; i++, row++) {
        const lane value = weight * out[j * count + i];
        for (int64_t e = spread.starts[row], end = spread.starts[row + 1]; e < end; e++)
          u[spread.index[e]] += spread.values[e] * value;
      }
  }
}

static void add_drift(const Term *term, double t, double weight, const lane *x, lane *u, lane *work) {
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
