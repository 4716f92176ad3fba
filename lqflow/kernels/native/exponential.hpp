// The exponential of a matrix, and its derivative.
#pragma once

#include "series.hpp"

namespace lqflow {

constexpr int MOST_HALVINGS = 26;  // as far as JAX reaches
constexpr int EXP_TERMS = DOUBLE ? 20 : 12;

// Halves each x until its norm is below 5/4, and says how often. Beyond all reach it gives NaN.
template <int N> Vec shrink(Matrix<N>& x, Vec& factor) {
  Vec square = inner(x, x), halvings{};
  factor = splat(1);
  for (int k = 0; any(square > Real{25.0 / 16}); k++) {
    const Mask large = square > Real{25.0 / 16};
    const Vec step = large ? splat(k < MOST_HALVINGS ? 0.5 : Limits::quiet_NaN()) : splat(1);
    factor *= step;
    square *= step * step;
    halvings += large ? splat(1) : Vec{};
  }
  if (any(halvings > 0)) x.scale(factor);
  return halvings;
}

template <int N> void choose(Matrix<N>& m, Mask mask, const Matrix<N>& other) {
  m.fill([&](int k) { return select(mask, other[k], m[k]); });
}

constexpr auto EXP_SERIES = series<EXP_TERMS>(inverse_factorial);

// `shortened` for an x in su(3), where x³ = a x + i b with real a and b.
template <class Numbers> LQFLOW_INLINE Numbers shortened_in_su3(const Numbers& traces) {
  const Vec a = traces[1].re / 2, b = traces[2].im * (Real{1} / 3);
  Numbers r(3);
  for (int k = 0; k < 3; k++) r[k] = {splat(EXP_SERIES[EXP_TERMS - 3 + k]), Vec{}};
#pragma GCC unroll 32
  for (int power = EXP_TERMS - 4; power >= 0; power--) {
    const Complex top = r[2];
    r[2] = r[1];
    r[1] = r[0] + top * a;
    r[0] = {EXP_SERIES[power] - top.im * b, top.re * b};
  }
  return r;
}

// Leaves x undefined. It is quicker if x is known to lie in the algebra.
template <int N> LQFLOW_OUTLINE Matrix<N> exponential_of(Matrix<N>& x, bool in_algebra) {
  const int n = x.size();
  Vec factor;
  const Vec halvings = shrink(x, factor);
  Array<Complex, N> traces(n);
  Matrix<N> result(n), power(n);
  traces[0] = trace(x);
  if (n > 1) traces[1] = trace(x, x);
  for (int k = 2; k < n; k++) {
    k == 2 ? multiply(power, x, x) : multiply(power, result = power, x);
    traces[k] = trace(power, x);
  }
  const auto f = N == 3 && in_algebra ? shortened_in_su3(traces)
                                      : shortened(EXP_SERIES, characteristic(traces));

  // `power` is the highest one that the polynomial needs.
  result.fill([&](int k) { return n > 1 ? x[k] * f[std::min(n - 1, 1)] : Complex{}; });
  result.add_diagonal(f[0]);
  if (n > 2) result.add(power, f[n - 1]);
  for (int k = 2; k < n - 1; k++) result.add(power = product(k == 2 ? x : power, x), f[k]);
  for (Real k = 0; any(halvings > k); k++) choose(result, halvings > k, product(result, result));
  return result;
}

// exp x, and in place of y its derivative along y. Leaves x undefined.
template <int N> Matrix<N> exponential_along(Matrix<N>& x, Matrix<N>& y) {
  const int n = x.size();
  Vec factor;
  const Vec halvings = shrink(x, factor);
  y.scale(factor);
  Matrix<N> result = unit_matrix<N>(n), change = zero_matrix<N>(n), next(n);
  for (int k = EXP_TERMS - 1; k > 0; k--) {
    const Real inverse = 1 / static_cast<Real>(k);
    multiply(next, y, result);
    multiply<ADD>(next, x, change);
    change.fill([&](int e) { return next[e] * inverse; });
    multiply(next, x, result);
    result.fill([&](int e) { return next[e] * inverse; });
    result.add_diagonal({splat(1), Vec{}});
  }
  for (Real k = 0; any(halvings > k); k++) {
    multiply(next, change, result);
    multiply<ADD>(next, result, change);
    choose(change, halvings > k, next);
    choose(result, halvings > k, product(result, result));
  }
  y = change;
  return result;
}

}  // namespace lqflow
