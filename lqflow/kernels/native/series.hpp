// Power series of a matrix, shortened by the Cayley-Hamilton theorem.
#pragma once

#include <algorithm>

#include "matrix.hpp"

namespace lqflow {

// a b + c
template <class T> LQFLOW_INLINE T fused(const T& a, const T& b, const T& c) { return a * b + c; }

LQFLOW_INLINE Complex fused(const Complex& a, const Complex& b, Complex c) {
  add_product(c, a, b);
  return c;
}

// The a_k of t^m = Σ a_k t^k, from the sums of the powers 1 to m of its roots (Newton's
// identities).
template <class Numbers> LQFLOW_INLINE Numbers characteristic(const Numbers& power_sums) {
  const int m = static_cast<int>(power_sums.size());
  Numbers a(m);
  LQFLOW_UNROLL_N
  for (int k = 1; k <= m; k++) {
    auto rest = power_sums[k - 1];
    for (int j = 1; j < k; j++) rest = rest - a[m - j] * power_sums[k - j - 1];
    a[m - k] = rest * (Real{1} / static_cast<Real>(k));
  }
  return a;
}

// The polynomial of degree below m that equals Σ terms[k] t^k wherever t^m = Σ a_k t^k.
template <class Numbers, std::size_t Count>
LQFLOW_INLINE Numbers shortened(const std::array<Real, Count>& terms, const Numbers& a) {
  const int m = static_cast<int>(a.size());
  Numbers r(m);
  const typename Numbers::value_type zero{};
  int power = std::max(static_cast<int>(Count) - m, 0);
  LQFLOW_UNROLL_N
  for (int k = 0; k < m; k++) r[k] = zero + (k < static_cast<int>(Count) ? terms[power + k] : 0);
  while (power-- > 0) {
    const auto top = r[m - 1];
    LQFLOW_UNROLL_N
    for (int k = m - 1; k > 0; k--) r[k] = fused(top, a[k], r[k - 1]);
    r[0] = fused(top, a[0], zero + terms[power]);
  }
  return r;
}

}  // namespace lqflow
