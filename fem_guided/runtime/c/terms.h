/* The terms of a drift, on tiles. stepping/compiled_terms.py fills the structure, field for field. */
typedef void (*Pointwise)(int64_t points, int64_t width, const double *in, double *out, const double *fields,
                          const double *constants, double t);
/* `gather` and `spread` are GATHER matrices with rows (value, point). On a split mesh `extend` adds the ghosts to the
   state, and `collect` adds those of the load to their owners. forms/pointwise.py fills this. */
typedef struct {
  const Op *gather, *extend, *spread, *collect;
  Pointwise function;
  const double *fields, *constants;
  int64_t points, field_count;
} Pieces;
typedef struct Term {
  const Pieces *pieces; /* if given, it is the whole term */
  const Op *gather, *scatter;
  Pointwise function;
  const double *fields, *constants;
  int64_t points;
  /* A term without a function is `scatter` times the sum of its `parts`. They see the state, which has
     `state_size` rows, followed by the value of each of the `integrals`, of which `total` sums the ranks' shares. */
  const struct Term *parts, *integrals;
  const Op *total;
  int64_t part_count, integral_count, state_size;
  /* For a backward sweep alone. */
  const Op *gather_transposed, *scatter_transposed;
  Pointwise derivative;
} Term;

static void add_drift(const Term *term, double t, double weight, const lane *x, lane *u, lane *work);

#define PIECE (256 / W) /* points */

/* For each of the values at a point, the block that holds it for the first point. */
static void first_blocks(const Op *op, int64_t points, const Block **blocks) {
  for (int64_t j = 0; j * points < op->rows; j++) blocks[j] = block_of(blocks_of(op), op->count, j * points);
}

/* The function's values (output, point) for `count` points from `first` on. They lie in `work`. */
static const lane *evaluate_piece(const Pieces *term, const Block **blocks, double t, int64_t first, int64_t count,
                                  const lane *x, lane *work) {
  const Op *gather = term->gather;
  const int64_t points = term->points, inputs = gather->rows / points;
  lane *in = work, *out = in + PADDED(inputs * count) + PADDED(term->field_count * count);
  double *fields = (double *)(in + PADDED(inputs * count));
  for (int64_t j = 0; j < inputs; j++)
    blocks[j] = gather_rows(blocks[j], gather->index, gather->values, j * points + first, count, x, in + j * count);
  for (int64_t j = 0; j < term->field_count; j++)
    memcpy(fields + j * count, term->fields + j * points + first, count * sizeof(double));
  term->function(count, W, (const double *)in, (double *)out, fields, term->constants, t);
  return out;
}

/* x with its ghosts, for which `work` is moved on. */
static const lane *with_ghosts(const Op *extend, const lane *x, lane **work) {
  if (!extend) return x;
  lane *result = *work;
  *work += PADDED(extend->rows);
  apply(extend, x, result, *work);
  return result;
}

/* The drift for a few points at a time, whose values then never leave the cache. */
static void add_pieces(const Pieces *term, double t, double weight, const lane *x, lane *u, lane *work) {
  const Op *spread = term->spread, *collect = term->collect;
  const int64_t points = term->points, outputs = spread->rows / MAX(points, 1);
  const Block *in_blocks[term->gather->rows / MAX(points, 1) + 1], *out_blocks[outputs + 1];
  first_blocks(term->gather, points, in_blocks);
  first_blocks(spread, points, out_blocks);
  lane *load = u;
  x = with_ghosts(term->extend, x, &work);
  if (collect) {
    load = work, work += PADDED(collect->columns);
    memcpy(load, u, collect->rows * sizeof(lane));
    memset(load + collect->rows, 0, (collect->columns - collect->rows) * sizeof(lane));
  }
  for (int64_t first = 0; first < points; first += PIECE) {
    const int64_t count = MIN(PIECE, points - first);
    const lane *out = evaluate_piece(term, in_blocks, t, first, count, x, work);
    for (int64_t j = 0; j < outputs; j++)
      out_blocks[j] = spread_rows(out_blocks[j], spread->index, spread->values, j * points + first, count, weight,
                                  out + j * count, load);
  }
  if (collect) apply(collect, load, u, work);
}

/* The same for a block x with `x_rows` rows. */
void apply_pieces(const Pieces *term, double t, const double *x, double *y, int64_t x_rows, int64_t y_rows,
                  int64_t columns, lane *work) {
  lane *in = work, *out = in + PADDED(x_rows);
  for (int64_t first = 0; first < columns; first += W) {
    load_tile(in, x, x_rows, columns, first);
    memset(out, 0, y_rows * sizeof(lane));
    add_pieces(term, t, 1, in, out, out + PADDED(y_rows));
    store_tile(out, y, y_rows, columns, first);
  }
}

/* Adds the function's values (output, point) for each column of a block to `sums`. */
void sum_pieces(const Pieces *term, double t, const double *x, int64_t rows, int64_t columns, int64_t outputs,
                double *sums, lane *work) {
  const int64_t points = term->points;
  for (int64_t column = 0; column < columns; column += W) {
    lane *rest = work + PADDED(rows);
    load_tile(work, x, rows, columns, column);
    const lane *in = with_ghosts(term->extend, work, &rest);
    const Block *blocks[term->gather->rows / MAX(points, 1) + 1];
    first_blocks(term->gather, points, blocks);
    for (int64_t first = 0; first < points; first += PIECE) {
      const int64_t count = MIN(PIECE, points - first);
      const lane *out = evaluate_piece(term, blocks, t, first, count, in, rest);
      for (int64_t j = 0; j < outputs; j++)
        for (int64_t i = 0; i < count; i++) {
          double sum = 0;
          for (int l = 0; l < MIN(W, columns - column); l++) sum += AT(out[j * count + i], l);
          sums[j * points + first + i] += sum;
        }
    }
  }
}

/* A `Pointwise` function whose fields are a matrix at each point. `layout` holds the numbers of inputs and of
   outputs, and then how many fields apart their entries are. */
void linear_at_points(int64_t points, int64_t width, const double *restrict in, double *restrict out, const double *fields,
                      const double *layout, double t) {
  const int64_t inputs = layout[0], outputs = layout[1], n = points * width;
  memset(out, 0, outputs * n * sizeof(double));
  for (int64_t j = 0; j < outputs; j++)
    for (int64_t k = 0; k < inputs; k++) {
      const double *slopes = fields + (k * (int64_t)layout[2] + j * (int64_t)layout[3]) * points;
      for (int64_t i = 0; i < points; i++)
        if (width == 8)
          *(vec8 *)(out + j * n + 8 * i) += slopes[i] * *(const vec8 *)(in + k * n + 8 * i);
        else
          for (int64_t e = i * width; e < (i + 1) * width; e++) out[j * n + e] += slopes[i] * in[k * n + e];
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
    sum_over_ranks(term->total, extended + n, term->integral_count);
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
  if (term->pieces) {
    add_pieces(term->pieces, t, weight, x, u, work);
    return;
  }
  if (!term->function) {
    add_sum(term, t, weight, x, u, work);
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

static void add_terms(const Term *terms, int64_t count, double t, double weight, const lane *x, lane *u, lane *work) {
  for (int64_t j = 0; j < count; j++) add_drift(terms + j, t, weight, x, u, work);
}

#if W == 1
static void add_image(const Op *op, const double *x, double *y, double *work) {
  const double *image = applied(op, x, work, work + PADDED(op->rows));
  for (int64_t i = 0; i < op->rows; i++) y[i] += image[i];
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
#endif
