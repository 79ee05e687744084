/* A triangular factor as panels: up to 8 neighbouring columns that share their rows. The sweeps then hold those
   few unknowns in registers, and read one index for a whole row of a panel.

   Panel p has starts[2p] columns and starts[2p + 1] rows below its diagonal block, which `index` lists. Its
   `values` are the strict lower triangle of that block, and then the rest, both by rows. In a PANELS `Op`,
   `index + shift` and `weights` point to the ends of these arrays. */

/* The panels of the first `count` columns of a lower triangle. `sizes` gets the numbers of panels, of their rows and
   of their entries. `index` and the zeroed `values` are filled unless they are null. */
void make_panels(int64_t n, int64_t count, const int32_t *column_starts, const int32_t *rows, const double *entries,
                 int32_t *starts, int64_t *sizes, int32_t *work, int32_t *index, double *values) {
  int32_t *marks = work, *listed = work + n, *position = work + 2 * n;
  for (int64_t i = 0; i < n; i++) marks[i] = -1;
  sizes[0] = sizes[1] = sizes[2] = 0;
  for (int64_t first = 0, width; first < count; first += width) {
    int64_t length = 0, below = 0, needed = 0;
    for (width = 0; width < 8 && first + width < count; width++) {
      const int64_t j = first + width;
      int64_t own = 0, fresh = 0;
      for (int64_t e = column_starts[j]; e < column_starts[j + 1]; e++)
        if (rows[e] > j) own++, fresh += marks[rows[e]] != first;
      const int64_t then_below = below + fresh - (marks[j] == first);
      if (width && 4 * ((width + 1) * then_below + width * (width + 1) / 2) > 5 * (needed + own) + 16) break;
      for (int64_t e = column_starts[j]; e < column_starts[j + 1]; e++)
        if (rows[e] > j && marks[rows[e]] != first) marks[rows[e]] = first, listed[length++] = rows[e];
      below = then_below, needed += own;
    }
    const int64_t triangle = width * (width - 1) / 2;
    if (values) {
      for (int64_t k = 0, row = 0; k < length; k++)
        if (listed[k] >= first + width) index[sizes[1] + row] = listed[k], position[listed[k]] = row++;
      for (int64_t k = 0; k < width; k++)
        for (int64_t e = column_starts[first + k]; e < column_starts[first + k + 1]; e++) {
          const int64_t i = rows[e] - first;
          if (i > k) values[sizes[2] + (i < width ? i * (i - 1) / 2 : triangle + position[rows[e]] * width) + k] = entries[e];
        }
    }
    starts[2 * sizes[0]] = width, starts[2 * sizes[0] + 1] = below;
    sizes[0]++, sizes[1] += below, sizes[2] += triangle + below * width;
  }
}

INLINE void panel_forward(const int width, int64_t below, const double *values, const int32_t *index, lane *own, lane *x) {
  lane held[8];
#pragma GCC unroll 8
  for (int i = 0; i < width; i++) {
    held[i] = own[i];
    for (int k = 0; k < i; k++) held[i] -= *values++ * held[k];
    own[i] = held[i];
  }
  for (int64_t i = 0; i < below; i++, values += width) {
    lane even = x[index[i]], odd = ZERO;
#pragma GCC unroll 8
    for (int k = 0; k < width; k++)
      if (k % 2 && width > 3) odd += values[k] * held[k];
      else even -= values[k] * held[k];
    if (width > 3) even -= odd;
    x[index[i]] = even;
  }
}

INLINE void panel_backward(const int width, int64_t below, const double *values, const int32_t *index,
                           const double *inverse_pivots, lane *own, const lane *x) {
  lane held[8];
  for (int k = 0; k < width; k++) held[k] = inverse_pivots[k] * own[k];
  const double *row = values + width * (width - 1) / 2 + below * width;
  for (int64_t i = below - 1; i >= 0; i--) {
    const lane known = x[index[i]];
    row -= width;
#pragma GCC unroll 8
    for (int k = 0; k < width; k++) held[k] -= row[k] * known;
  }
#pragma GCC unroll 8
  for (int i = width - 1; i >= 0; i--) {
    own[i] = held[i];
    for (int k = 0; k < i; k++) held[k] -= values[i * (i - 1) / 2 + k] * held[i];
  }
}

#define FOR_WIDTH(width, sweep, ...)        \
  switch (width) {                          \
  case 1: sweep(1, __VA_ARGS__); break;     \
  case 2: sweep(2, __VA_ARGS__); break;     \
  case 3: sweep(3, __VA_ARGS__); break;     \
  case 4: sweep(4, __VA_ARGS__); break;     \
  case 5: sweep(5, __VA_ARGS__); break;     \
  case 6: sweep(6, __VA_ARGS__); break;     \
  case 7: sweep(7, __VA_ARGS__); break;     \
  default: sweep(8, __VA_ARGS__);           \
  }

/* x = L⁻¹ x. */
static void sweep_forward(int64_t panels, const int32_t *starts, const int32_t *index, const double *values, lane *x) {
  lane *own = x;
  for (int64_t p = 0; p < panels; p++) {
    const int64_t width = starts[2 * p], below = starts[2 * p + 1];
    FOR_WIDTH(width, panel_forward, below, values, index, own, x)
    own += width, index += below, values += width * (width - 1) / 2 + below * width;
  }
}

/* x = L⁻ᵀ D⁻¹ x. `index`, `values` and `column` are those after the last panel. */
static void sweep_backward(int64_t panels, const int32_t *starts, const int32_t *index, const double *values,
                           int64_t column, const double *inverse_pivots, lane *x) {
  for (int64_t p = panels - 1; p >= 0; p--) {
    const int64_t width = starts[2 * p], below = starts[2 * p + 1];
    column -= width, index -= below, values -= width * (width - 1) / 2 + below * width;
    FOR_WIDTH(width, panel_backward, below, values, index, inverse_pivots + column, x + column, x)
  }
}
