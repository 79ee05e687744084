/* A matrix from the state to many points. The points of a cell share their columns, so a run of rows is a dense
   block, and those few entries of the state stay in registers. Most blocks are multiples of a few, such as the basis
   at the points of the reference cell, so each is a `scale` times a `table` in a common pool. One more `Block` marks
   the ends of the rows and of the indices. linalg/point_matrix.py holds the arrays. */
typedef struct {
  int32_t first_row, first_index;
  int64_t table;
  double scale;
} Block;

static int is_multiple(const double *values, double scale, const double *table, int64_t size) {
  for (int64_t e = 0; e < size; e++)
    if (!(fabs(values[e] - scale * table[e]) <= 1e-14 * fabs(values[e]) + 1e-15 * scale)) return 0;
  return 1;
}

/* From a matrix in compressed rows. `sizes` gets the numbers of blocks, of indices and of entries in the pool. */
void make_blocks(int64_t rows, const int32_t *starts, const int32_t *columns, const double *entries, Block *blocks,
                 int32_t *index, double *pool, int64_t *sizes) {
  enum { SLOTS = 4096 };
  int64_t tables[SLOTS], lengths[SLOTS] = {0}, count = 0, indices = 0, pooled = 0;
  for (int64_t row = 0, height; row < rows; row += height) {
    const int64_t start = starts[row], width = starts[row + 1] - start;
    for (height = 1; row + height < rows && starts[row + height + 1] - starts[row + height] == width; height++)
      if (memcmp(columns + start, columns + starts[row + height], width * sizeof(int32_t))) break;
    const double *values = entries + start;
    const int64_t size = height * width;
    double scale = 0;
    for (int64_t e = 0; e < size; e++) scale = fmax(scale, fabs(values[e]));
    uint64_t hash = size;
    for (int64_t e = 0; e < size; e++) hash = (hash + llround(values[e] / scale * 1234567.8)) * 0x9E3779B97F4A7C15u;
    const int64_t slot = (hash >> 32) % SLOTS;
    if (lengths[slot] != size || !size || !is_multiple(values, scale, pool + tables[slot], size)) {
      tables[slot] = pooled, lengths[slot] = size;
      for (int64_t e = 0; e < size; e++) pool[pooled++] = values[e] / scale;
    }
    blocks[count++] = (Block){row, indices, tables[slot], scale};
    memcpy(index + indices, columns + start, width * sizeof(int32_t));
    indices += width;
  }
  blocks[count] = (Block){rows, indices, 0, 0};
  sizes[0] = count, sizes[1] = indices, sizes[2] = pooled;
}

/* The block that holds a row. */
static const Block *block_of(const Block *blocks, int64_t count, int64_t row) {
  while (count > 1) {
    const int64_t half = count / 2;
    if (blocks[half].first_row <= row) blocks += half;
    count -= half;
  }
  return blocks;
}

/* These two take `width` of a block's columns. */
INLINE void gather_block(const int width, int adds, const double *table, double scale, const int32_t *index, int64_t rows,
                         int64_t columns, const lane *x, lane *values) {
  lane own[4];
  for (int k = 0; k < width; k++) own[k] = scale * x[index[k]];
  for (int64_t i = 0; i < rows; i++, table += columns) {
    lane sum = table[0] * own[0];
    for (int k = 1; k < width; k++) sum += table[k] * own[k];
    if (adds) sum += values[i];
    values[i] = sum;
  }
}

INLINE void spread_block(const int width, const double *table, double scale, const int32_t *index, int64_t rows,
                         int64_t columns, const lane *values, lane *u) {
  lane own[4] = {0};
  for (int64_t i = 0; i < rows; i++, table += columns)
    for (int k = 0; k < width; k++) own[k] += table[k] * values[i];
  for (int k = 0; k < width; k++) u[index[k]] += scale * own[k];
}

#define FOR_COLUMNS(width, action, ...)  \
  switch (width) {                       \
  case 1: action(1, __VA_ARGS__); break; \
  case 2: action(2, __VA_ARGS__); break; \
  case 3: action(3, __VA_ARGS__); break; \
  default: action(4, __VA_ARGS__);       \
  }

/* values = matrix x, for `count` rows from `row` on, of which `block` holds the first. It returns the block of the
   row that follows. */
static const Block *gather_rows(const Block *block, const int32_t *indices, const double *pool, int64_t row, int64_t count,
                                const lane *x, lane *values) {
  for (int64_t end = row + count, rows; row < end; row += rows, values += rows) {
    const int64_t columns = block[1].first_index - block->first_index;
    const double *table = pool + block->table + (row - block->first_row) * columns, scale = block->scale;
    const int32_t *index = indices + block->first_index;
    rows = MIN(block[1].first_row, end) - row;
    if (columns)
      FOR_COLUMNS(columns, gather_block, 0, table, scale, index, rows, columns, x, values)
    else
      memset(values, 0, rows * sizeof(lane));
    for (int64_t k = 4; k < columns; k += 4)
      FOR_COLUMNS(columns - k, gather_block, 1, table + k, scale, index + k, rows, columns, x, values)
    block += row + rows == block[1].first_row;
  }
  return block;
}

/* u += weight * transpose(matrix) values, for the same rows. */
static const Block *spread_rows(const Block *block, const int32_t *indices, const double *pool, int64_t row, int64_t count,
                                double weight, const lane *values, lane *u) {
  for (int64_t end = row + count, rows; row < end; row += rows, values += rows) {
    const int64_t columns = block[1].first_index - block->first_index;
    const double *table = pool + block->table + (row - block->first_row) * columns, scale = weight * block->scale;
    const int32_t *index = indices + block->first_index;
    rows = MIN(block[1].first_row, end) - row;
    for (int64_t k = 0; k < columns; k += 4)
      FOR_COLUMNS(columns - k, spread_block, table + k, scale, index + k, rows, columns, values, u)
    block += row + rows == block[1].first_row;
  }
  return block;
}
