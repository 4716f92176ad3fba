// The algebras u(1) and su(N), in the basis T_a of `algebra.generators`.
#pragma once

#include "matrix.hpp"

namespace lqflow {

constexpr int generator_count(int n) { return n == 1 ? 1 : n * n - 1; }

// That count for a template's size, where 0 stands for any.
constexpr int generators_for(int size) { return size > 0 ? generator_count(size) : 0; }

template <class T, int N> using PerGenerator = Array<T, generators_for(N)>;

LQFLOW_INLINE Real diagonal_norm(int i) { return 1 / std::sqrt(static_cast<Real>(i * (i + 1))); }

// tr(T_a† m). The real parts are the coordinates of the part of m that lies in the algebra.
template <int N> LQFLOW_INLINE void find_overlaps(PerGenerator<Complex, N>& z, const Matrix<N>& m) {
  if (m.size() == 1) z[0] = -times_i(m[0]);
  Complex above = m[0];
  const int n = m.size();
  int a = 0;
  LQFLOW_UNROLL_N
  for (int i = 1; i < n; i++) {
    LQFLOW_UNROLL_N
    for (int j = 0; j < i; j++) {
      z[a++] = times_i(m(i, j) + m(j, i)) * -ROOT_HALF;
      z[a++] = (m(i, j) - m(j, i)) * ROOT_HALF;
    }
    z[a++] = times_i(m(i, i) * static_cast<Real>(i) - above) * diagonal_norm(i);
    above += m(i, i);
  }
}

template <int N> LQFLOW_INLINE PerGenerator<Complex, N> overlaps(const Matrix<N>& m) {
  PerGenerator<Complex, N> z(generator_count(m.size()));
  find_overlaps(z, m);
  return z;
}

// Sets m to Σ z(a) T_a, for complex z(a).
template <int N, class Coefficient> LQFLOW_INLINE void expand(Matrix<N>& m, Coefficient z) {
  m[0] = m.size() == 1 ? times_i(z(0)) : Complex{};
  const int n = m.size();
  int a = 0;
  LQFLOW_UNROLL_N
  for (int i = 1; i < n; i++) {
    const Complex diagonal = times_i(z(a + 2 * i)) * diagonal_norm(i);
    LQFLOW_UNROLL_N
    for (int j = 0; j < i; j++) {
      const Complex even = times_i(z(a + 2 * j)) * ROOT_HALF, odd = z(a + 2 * j + 1) * ROOT_HALF;
      m(i, j) = even + odd;
      m(j, i) = even - odd;
      m(j, j) += diagonal;
    }
    m(i, i) = diagonal * static_cast<Real>(-i);
    a += 2 * i + 1;
  }
}

// Keeps the anti-Hermitian part, without its trace for SU(N).
template <int N> LQFLOW_INLINE void project(Matrix<N>& m) {
  const int n = m.size();
  const Vec mean = n == 1 ? Vec{} : trace(m).im * (Real{1} / static_cast<Real>(n));
  LQFLOW_UNROLL_N
  for (int i = 0; i < n; i++) {
    m(i, i) = {m(i, i).re - m(i, i).re, m(i, i).im - mean};  // zero, or a NaN that must survive
    LQFLOW_UNROLL_N
    for (int j = 0; j < i; j++) {
      m(i, j) = (m(i, j) - conj(m(j, i))) * Real{0.5};
      m(j, i) = -conj(m(i, j));
    }
  }
}

// Of a unitary matrix: each reflection splits off a phase, and leaves a smaller unitary one.
template <int N> Complex unitary_determinant(Matrix<N> m) {
  const int n = m.size();
  Complex total{splat(1), Vec{}};
  for (int k = 0; k + 1 < n; k++) {
    const Vec size = sqrt(squared(m(k, k)));
    const Complex phase = select(size == 0, {splat(1), Vec{}}, m(k, k) * (1 / size));
    const Complex inverse = conj(phase) * (1 / (1 + size));
    for (int i = k + 1; i < n; i++) {
      const Complex factor = -(m(i, k) * inverse);
      for (int j = k + 1; j < n; j++) add_product(m(i, j), factor, m(k, j));
    }
    total = total * phase;
  }
  return total * m(n - 1, n - 1);
}

// Gram-Schmidt on the rows, then for SU(N) the last row that gives det 1.
template <int N> void orthonormalise(Matrix<N>& m, int passes) {
  const int n = m.size();
  const Vec last_is_nan = (m(n - 1, 0).re + m(n - 1, 0).im) * 0;
  const int rows = N > 1 ? n - 1 : n;
  LQFLOW_UNROLL_N
  for (int k = 0; k < rows; k++) {
    for (int pass = 0; pass < passes; pass++) {
      for (int i = 0; i < k; i++) {
        Complex overlap{};
        for (int j = 0; j < n; j++) add_product<false, true>(overlap, m(k, j), m(i, j));
        for (int j = 0; j < n; j++) add_product(m(k, j), -overlap, m(i, j));
      }
    }
    Vec square = squared(m(k, 0));
    for (int j = 1; j < n; j++) square += squared(m(k, j));
    const Vec factor = 1 / sqrt(square + last_is_nan);
    for (int j = 0; j < n; j++) m(k, j) = m(k, j) * factor;
  }
  if constexpr (N == 2) {
    m(1, 0) = -conj(m(0, 1));
    m(1, 1) = conj(m(0, 0));
  } else if constexpr (N == 3) {
    LQFLOW_UNROLL_N
    for (int j = 0; j < 3; j++) {
      const int k = (j + 1) % 3, l = (j + 2) % 3;
      m(2, j) = conj(m(0, k) * m(1, l) - m(0, l) * m(1, k));
    }
  } else if (n > 1) {
    const Complex determinant = unitary_determinant(m);
    const Complex phase = conj(determinant) * (1 / sqrt(squared(determinant)));
    for (int j = 0; j < n; j++) m(n - 1, j) = m(n - 1, j) * phase;
  }
}

}  // namespace lqflow
