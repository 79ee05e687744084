/* A step of stepping/local_conditioning.py. It adds the guiding term to `out`, which may be u, and this rank's share
   to the log weight. The terms of that are also added to `by_dof`, unless it is null. */
static void add_local_guide(const Step *step, int64_t n, const lane *u, const lane *w, const lane *eta,
                            const lane *source, lane *out, lane *log_weight, lane *by_dof, lane *work) {
  const Scheme *scheme = step->scheme;
  const int64_t r = step->rank;
  Op basis = *step->sparse_basis, residual_gain = *step->residual_gain, noise_gain = *step->noise_gain;
  basis.starts += step->first_row, residual_gain.starts += step->first_row, noise_gain.starts += step->first_row;
  lane *a = work, *p = a + r, *load = a + PADDED(2 * r), *first = load + PADDED(n), *second = first + PADDED(n);
  work = second + PADDED(n);
  for (int64_t j = 0; j < r; j++) {
    a[j] = row_product(&basis, j, u);
    p[j] = row_product(&basis, j, eta);
  }
  sum_over_ranks(step->exchange, a, 2 * r);
  memset(load, 0, n * sizeof(lane));
  for (int64_t j = 0; j < r; j++) {
    if (basis.starts[j] == basis.starts[j + 1]) continue;
    const lane k = step->target[j] - row_product(&residual_gain, j, a) - row_product(&noise_gain, j, p);
    for (int64_t e = basis.starts[j], end = basis.starts[j + 1]; e < end; e++) load[basis.index[e]] += basis.values[e] * k;
  }
  if (scheme->to_points)
    multiply_by_assumed(scheme->from_points_transposed, step->amplitude, scheme->to_points_transposed, load, load, work);
  const lane *b = scheme->to_source ? source : w;
  const lane *v = scheme->to_source ? applied(scheme->to_source, load, first, work) : load;
  const lane *shift = applied(scheme->source_covariance, v, second, work);
  lane sum = ZERO;
  for (int64_t i = 0; i < n; i++) {
    const lane term = v[i] * (b[i] + 0.5 * shift[i]);
    sum -= term;
    if (by_dof) by_dof[i] -= term;
  }
  *log_weight += step->constant + sum;
  const lane *push = scheme->to_source ? applied(scheme->noise, shift, shift == load ? first : load, work) : shift;
  for (int64_t i = 0; i < n; i++) out[i] += push[i];
}
