/* The terms of a drift, on tiles. stepping/compiled_terms.py fills the structure, field for field. */
typedef void (*Pointwise)(int64_t points, int64_t width, const double *in, double *out, const double *fields,
                          const double *constants, double t);
typedef struct Term {
  const Op *gather, *scatter, *spread; /* `spread`, if given, is the transpose of a sparse `scatter` */
  const int32_t *gather_runs, *spread_runs; /* with `spread`: how many rows from each on have the same columns */
  Pointwise function;
  const double *fields, *constants;
  int64_t points, field_count;
  /* A term without a function is `scatter` times the sum of its `parts`. They see the state, which has
     `state_size` rows, followed by the value of each of the `integrals`. */
  const struct Term *parts, *integrals;
  int64_t part_count, integral_count, state_size;
} Term;

static void add_drift(const Term *term, double t, double weight, const lane *x, lane *u, lane *work);

/* The points of a cell share their columns, so a run of rows is a dense block, and those few entries of the state
   or of the load stay in registers. These two take `width` of a block's columns. */
INLINE void gather_block(const double *values, const int32_t *index, int64_t rows, int64_t columns, int width,
                         int adds, const lane *x, lane *in) {
  lane own[4];
  for (int k = 0; k < width; k++) own[k] = x[index[k]];
  for (int64_t i = 0; i < rows; i++, values += columns) {
    lane sum = adds ? in[i] : ZERO;
    for (int k = 0; k < width; k++) sum += values[k] * own[k];
    in[i] = sum;
  }
}

INLINE void spread_block(const double *values, const int32_t *index, int64_t rows, int64_t columns, int width,
                         double weight, const lane *out, lane *u) {
  lane own[4] = {0};
  for (int64_t i = 0; i < rows; i++, values += columns)
    for (int k = 0; k < width; k++) own[k] += values[k] * out[i];
  for (int k = 0; k < width; k++) u[index[k]] += weight * own[k];
}

/* in = op x, for `count` rows from `row` on. */
static void gather_rows(const Op *op, const int32_t *runs, int64_t row, int64_t count, const lane *x, lane *in) {
  for (int64_t end = row + count, rows; row < end; row += rows, in += rows) {
    const int64_t start = op->starts[row], columns = op->starts[row + 1] - start;
    rows = MIN(runs[row], end - row);
    if (!columns) memset(in, 0, rows * sizeof(lane));
    for (int64_t k = 0; k < columns; k += 4) {
      const double *values = op->values + start + k;
      const int32_t *index = op->index + start + k;
      switch (columns - k) {
      case 1: gather_block(values, index, rows, columns, 1, k > 0, x, in); break;
      case 2: gather_block(values, index, rows, columns, 2, k > 0, x, in); break;
      case 3: gather_block(values, index, rows, columns, 3, k > 0, x, in); break;
      default: gather_block(values, index, rows, columns, 4, k > 0, x, in);
      }
    }
  }
}

/* u += weight * transpose(op) out, for the same rows. */
static void spread_rows(const Op *op, const int32_t *runs, int64_t row, int64_t count, double weight, const lane *out,
                        lane *u) {
  for (int64_t end = row + count, rows; row < end; row += rows, out += rows) {
    const int64_t start = op->starts[row], columns = op->starts[row + 1] - start;
    rows = MIN(runs[row], end - row);
    for (int64_t k = 0; k < columns; k += 4) {
      const double *values = op->values + start + k;
      const int32_t *index = op->index + start + k;
      switch (columns - k) {
      case 1: spread_block(values, index, rows, columns, 1, weight, out, u); break;
      case 2: spread_block(values, index, rows, columns, 2, weight, out, u); break;
      case 3: spread_block(values, index, rows, columns, 3, weight, out, u); break;
      default: spread_block(values, index, rows, columns, 4, weight, out, u);
      }
    }
  }
}

/* The drift for a few points at a time, whose values then never leave the cache. */
static void add_drift_in_pieces(const Term *term, double t, double weight, const lane *x, lane *u, lane *work) {
  const Op gather = *term->gather, spread = *term->spread;
  const int64_t points = term->points, inputs = gather.rows / points, outputs = spread.rows / points;
  for (int64_t first = 0; first < points; first += 512 / W) {
    const int64_t count = MIN(512 / W, points - first);
    lane *in = work, *out = in + PADDED(inputs * count);
    for (int64_t j = 0; j < inputs; j++)
      gather_rows(&gather, term->gather_runs, j * points + first, count, x, in + j * count);
    double *fields = (double *)(out + PADDED(outputs * count));
    for (int64_t j = 0; j < term->field_count; j++)
      memcpy(fields + j * count, term->fields + j * points + first, count * sizeof(double));
    term->function(count, W, (const double *)in, (double *)out, fields, term->constants, t);
    for (int64_t j = 0; j < outputs; j++)
      spread_rows(&spread, term->spread_runs, j * points + first, count, weight, out + j * count, u);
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
