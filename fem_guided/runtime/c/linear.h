/* Linear operators on tiles. linalg/node.py holds the `Op` trees. */
enum { SCALE, DIAGONAL, SPARSE, GATHER, SPREAD, PANELS, SOLVE, POLYNOMIAL, STENCIL, SPECTRAL, PRODUCT, SUM, EXTERNAL,
       OWN_SPARSE, OWN_SOLVE };

typedef struct Op {
  int64_t kind, rows, columns, count, shift;
  const double *values, *weights;
  const int32_t *starts, *index, *gather, *scatter;
  const struct Op *const *parts;
  void (*callback)(const lane *x, int64_t columns, lane *y, int64_t rows, int64_t width);
} Op;

INLINE lane row_product(const Op *op, int64_t row, const lane *x) {
  const double *values = op->values;
  const int32_t *index = op->index;
  int64_t k = op->starts[row];
  const int64_t end = op->starts[row + 1];
  lane a = ZERO, b = ZERO, c = ZERO, d = ZERO;
  for (; k + 4 <= end; k += 4) {
    a += values[k] * x[index[k]];
    b += values[k + 1] * x[index[k + 1]];
    c += values[k + 2] * x[index[k + 2]];
    d += values[k + 3] * x[index[k + 3]];
  }
  for (; k < end; k++) a += values[k] * x[index[k]];
  return (a + b) + (c + d);
}

static void apply(const Op *op, const lane *restrict x, lane *restrict y, lane *work);

/* y = op x for an EXTERNAL operator of any size. */
INLINE void call_back(const Op *op, const lane *x, int64_t columns, lane *y, int64_t rows) {
  op->callback(x, columns, y, rows, W);
}

/* Sums over the ranks of a mesh, in place. `total` is null on one rank. */
INLINE void sum_over_ranks(const Op *total, lane *x, int64_t rows) {
  if (total) call_back(total, x, rows, x, rows);
}

/* GATHER is a matrix of `count` blocks, which `starts` points to, and SPREAD is its transpose. */
INLINE const Block *blocks_of(const Op *op) { return (const Block *)op->starts; }

/* The inverse of a permuted L D U. `parts` are the PANELS of L and of the transpose of U, and `values` is 1/D. On a
   split mesh a third part solves for the rows that have no pivot, of which the last are other ranks'. */
static void solve(const Op *op, const lane *x, lane *y, lane *work) {
  const Op *lower = op->parts[0], *upper = op->parts[1];
  const int64_t n = op->rows, size = lower->rows, pivots = lower->columns;
  for (int64_t i = 0; i < n; i++) work[i] = x[op->gather[i]];
  memset(work + n, 0, (size - n) * sizeof(lane));
  sweep_forward(lower->count, lower->starts, lower->index, lower->values, work);
  if (op->count == 3) {
    lane *solved = work + PADDED(size);
    apply(op->parts[2], work + pivots, solved, solved + PADDED(size - pivots));
    memcpy(work + pivots, solved, (size - pivots) * sizeof(lane));
  }
  sweep_backward(upper->count, upper->starts, upper->index + upper->shift, upper->weights, pivots, op->values, work);
  for (int64_t i = 0; i < n; i++) y[op->scatter[i]] = work[i];
}

/* `shift` steps of Chebyshev's iteration with these `weights`. `values` scales the residual, and `parts` are the
   matrix and, on a split mesh, its halo. */
static void polynomial(const Op *op, const lane *x, lane *y, lane *work) {
  const Op matrix = *op->parts[0];
  const int64_t n = op->rows;
  lane *now = work, *before = work + PADDED(matrix.columns);
  for (int64_t i = 0; i < n; i++) now[i] = op->values[i] * x[i], before[i] = ZERO;
  for (int64_t k = 0; k < op->shift; k++) {
    if (op->count == 2) call_back(op->parts[1], now, n, now, matrix.columns);
    const double weight = op->weights[k];
    lane *next = k == op->shift - 1 ? y : before;
    for (int64_t i = 0; i < n; i++)
      next[i] = before[i] + weight * (now[i] - before[i] + op->values[i] * (x[i] - row_product(&matrix, i, now)));
    before = now, now = next;
  }
}

/* `length` rows of x around the ring, from position `shift`. */
static void unroll_ring(const Op *op, const lane *x, lane *line, int64_t length) {
  for (int64_t i = 0, j = op->shift; i < length; j = 0) {
    const int64_t run = MIN(length - i, op->rows - j);
    for (int64_t k = 0; k < run; k++) line[i + k] = x[op->gather[j + k]];
    i += run;
  }
}

/* Adds `taps` taps that lie a whole vector apart, so that they share their loads. */
INLINE void add_taps(vec8 sum[8], const double *values, const double *line, int taps) {
#pragma GCC unroll 16
  for (int m = 0; m < 7 + taps; m++) {
    const vec8 x = *(const vec8 *)(line + 8 * m);
#pragma GCC unroll 8
    for (int k = 0; k < taps; k++)
      if (m >= k && m - k < 8) sum[m - k] += values[k * (8 / W)] * x;
  }
}

/* y[i] = sum over k of values[k] x[i + shift + k], around the ring. */
static void stencil(const Op *op, const lane *x, lane *y, lane *work) {
  const int64_t n = op->rows, count = op->count, apart = 8 / W;
  lane *out = work, *line = work + PADDED(n) + 64;
  unroll_ring(op, x, line, n + count + 64 / W);
  for (int64_t e = 0; e < n * W; e += 64) {
    const double *from = (const double *)line + e;
    vec8 sum[8] = {0};
    for (int64_t phase = 0; phase < apart; phase++) {
      int64_t k = phase;
      for (; k + 4 * apart < count; k += 5 * apart) add_taps(sum, op->values + k, from + k * W, 5);
      for (; k < count; k += apart) add_taps(sum, op->values + k, from + k * W, 1);
    }
    for (int b = 0; b < 8; b++)
      if (W == 1)
        *(vec8 *)((double *)out + e + 8 * b) = sum[b];
      else if (e / 8 + b < n)
        *(vec8 *)(y + op->gather[e / 8 + b]) = sum[b];
  }
  if (W == 1)
    for (int64_t i = 0; i < n; i++) y[op->gather[i]] = out[i];
}

/* The same by radix-2 FFTs of length `count`. `values` is the complex symbol in bit-reversed order, and
   `weights` holds the twiddles: those of the stage with half-length h start at h. */
static void spectral(const Op *op, const lane *x, lane *y, lane *work) {
  const int64_t n = op->count;
  const double *cosine = op->weights, *sine = op->weights + n;
  lane *restrict re = work, *restrict im = work + n + 8;
  unroll_ring(op, x, re, n);
  memset(im, 0, n * sizeof(lane));
  for (int64_t h = n / 2; h >= 1; h /= 2)
    for (int64_t s = 0; s < n; s += 2 * h)
      for (int64_t k = 0; k < h; k++) {
        const int64_t i = s + k, j = i + h;
        const lane a = re[i] - re[j], b = im[i] - im[j];
        re[i] += re[j], im[i] += im[j];
        re[j] = a * cosine[h + k] + b * sine[h + k], im[j] = b * cosine[h + k] - a * sine[h + k];
      }
  for (int64_t i = 0; i < n; i++) {
    const lane a = re[i], b = im[i];
    re[i] = a * op->values[i] - b * op->values[n + i], im[i] = a * op->values[n + i] + b * op->values[i];
  }
  for (int64_t h = 1; h < n; h *= 2)
    for (int64_t s = 0; s < n; s += 2 * h)
      for (int64_t k = 0; k < h; k++) {
        const int64_t i = s + k, j = i + h;
        const lane a = re[j] * cosine[h + k] - im[j] * sine[h + k];
        const lane b = im[j] * cosine[h + k] + re[j] * sine[h + k];
        re[j] = re[i] - a, im[j] = im[i] - b;
        re[i] += a, im[i] += b;
      }
  for (int64_t i = 0; i < op->rows; i++) y[op->gather[i]] = re[i];
}

/* y = op x, where y is not x. */
static void apply(const Op *op, const lane *restrict x, lane *restrict y, lane *work) {
  const int64_t n = op->rows;
  switch (op->kind) {
  case SCALE: {
    const double factor = op->values[0];
    for (int64_t i = 0; i < n; i++) y[i] = factor * x[i];
    break;
  }
  case DIAGONAL:
    for (int64_t i = 0; i < n; i++) y[i] = op->values[i] * x[i];
    break;
  case SPARSE: {
    const Op matrix = *op;
    for (int64_t i = 0; i < n; i++) y[i] = row_product(&matrix, i, x);
    break;
  }
  case GATHER: gather_rows(blocks_of(op), op->index, op->values, 0, n, x, y); break;
  case SPREAD:
    memset(y, 0, n * sizeof(lane));
    spread_rows(blocks_of(op), op->index, op->values, 0, op->columns, 1, x, y);
    break;
  case SOLVE: solve(op, x, y, work); break;
  case OWN_SPARSE: own_product(n, op->starts, op->index, (const lane *)op->values, x, y); break;
  case OWN_SOLVE: /* for the `count` rows in `gather`; the others are zero */
    for (int64_t i = 0; i < op->count; i++) work[i] = x[op->gather[i]];
    own_solve(op->count, op->starts, op->index, (const lane *)op->values, (const lane *)op->weights, work);
    if (op->count < n) memset(y, 0, n * sizeof(lane));
    for (int64_t i = 0; i < op->count; i++) y[op->gather[i]] = work[i];
    break;
  case POLYNOMIAL: polynomial(op, x, y, work); break;
  case EXTERNAL: call_back(op, x, op->columns, y, n); break;
  case STENCIL: stencil(op, x, y, work); break;
  case SPECTRAL: spectral(op, x, y, work); break;
  case PRODUCT: { /* `parts` in the order of application; `shift` rows hold any intermediate */
    const lane *in = x;
    for (int64_t k = 0; k < op->count; k++) {
      lane *out = k == op->count - 1 ? y : work + (k % 2) * op->shift;
      apply(op->parts[k], in, out, work + MIN(op->count - 1, 2) * op->shift);
      in = out;
    }
    break;
  }
  case SUM:
    apply(op->parts[0], x, y, work);
    for (int64_t k = 1; k < op->count; k++) {
      apply(op->parts[k], x, work, work + PADDED(n));
      for (int64_t i = 0; i < n; i++) y[i] += work[i];
    }
  }
}

INLINE int is_identity(const Op *op) { return op->kind == SCALE && op->values[0] == 1; }

/* op x, which is x itself for the identity and otherwise lands in y. */
INLINE const lane *applied(const Op *op, const lane *x, lane *y, lane *work) {
  if (is_identity(op)) return x;
  apply(op, x, y, work);
  return y;
}

void apply_block(const Op *op, const double *x, double *y, int64_t columns, lane *work) {
  FLUSH_DENORMALS;
  lane *in = work, *out = in + PADDED(op->columns);
  for (int64_t first = 0; first < columns; first += W) {
    load_tile(in, x, op->columns, columns, first);
    apply(op, in, out, out + PADDED(op->rows));
    store_tile(out, y, op->rows, columns, first);
  }
  RESTORE_DENORMALS;
}
