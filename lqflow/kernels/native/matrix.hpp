// Small complex matrices, one in each lane. The size N = 0 stands for any size.
#pragma once

#include "elementary.hpp"
#include "vector.hpp"

namespace lqflow {

struct Complex {
  Vec re, im;

  // Copies are spelled out, or GCC would make them in halves of vectors, which stalls what follows.
  Complex() = default;
  LQFLOW_INLINE Complex(Vec real, Vec imaginary) : re(real), im(imaginary) {}
  LQFLOW_INLINE Complex(const Complex& z) : re(z.re), im(z.im) {}
  LQFLOW_INLINE Complex& operator=(const Complex& z) {
    re = z.re, im = z.im;
    return *this;
  }
  ~Complex() = default;
};

LQFLOW_INLINE Complex operator+(Complex a, Complex b) { return {a.re + b.re, a.im + b.im}; }
LQFLOW_INLINE Complex operator-(Complex a, Complex b) { return {a.re - b.re, a.im - b.im}; }
LQFLOW_INLINE Complex operator-(Complex a) { return {-a.re, -a.im}; }
LQFLOW_INLINE Complex operator+(Complex a, Real b) { return {a.re + b, a.im}; }
LQFLOW_INLINE Complex operator*(Complex a, Vec b) { return {a.re * b, a.im * b}; }
LQFLOW_INLINE Complex operator*(Complex a, Real b) { return {a.re * b, a.im * b}; }
LQFLOW_INLINE Complex operator*(Complex a, Complex b) {
  return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}
LQFLOW_INLINE void operator+=(Complex& a, Complex b) { a = a + b; }
LQFLOW_INLINE void operator-=(Complex& a, Complex b) { a = a - b; }
LQFLOW_INLINE Complex conj(Complex a) { return {a.re, -a.im}; }
LQFLOW_INLINE Complex times_i(Complex a) { return {-a.im, a.re}; }
LQFLOW_INLINE Vec inner(Complex a, Complex b) { return a.re * b.re + a.im * b.im; }
LQFLOW_INLINE Vec squared(Complex a) { return inner(a, a); }
LQFLOW_INLINE Complex select(Mask mask, Complex yes, Complex no) {
  return {mask ? yes.re : no.re, mask ? yes.im : no.im};
}
LQFLOW_INLINE Complex phase_factor(Vec angle) {
  const CosSin turn = cos_sin(angle);
  return {turn.cos, turn.sin};
}

// sum += a b, with either factor conjugated, in four fused operations.
template <bool ConjA = false, bool ConjB = false>
LQFLOW_INLINE void add_product(Complex& sum, Complex a, Complex b) {
  sum.re += a.re * b.re;
  sum.im = ConjB ? sum.im - a.re * b.im : sum.im + a.re * b.im;
  sum.re = ConjA == ConjB ? sum.re - a.im * b.im : sum.re + a.im * b.im;
  sum.im = ConjA ? sum.im - a.im * b.re : sum.im + a.im * b.re;
}

template <int N> class Matrix {
 public:
  explicit Matrix(int n = N) : entries_(n * n), n_(n) {}

  [[nodiscard]] LQFLOW_INLINE int size() const {
    if constexpr (N > 0) return N;
    return n_;
  }
  [[nodiscard]] LQFLOW_INLINE int count() const { return size() * size(); }
  LQFLOW_INLINE Complex& operator[](int k) { return entries_[k]; }
  LQFLOW_INLINE const Complex& operator[](int k) const { return entries_[k]; }
  LQFLOW_INLINE Complex& operator()(int i, int j) { return entries_[i * size() + j]; }
  LQFLOW_INLINE const Complex& operator()(int i, int j) const { return entries_[i * size() + j]; }

  // Sets entry k to entry(k).
  template <class Entry> LQFLOW_INLINE void fill(Entry entry) {
    const int total = count();
    LQFLOW_UNROLL
    for (int k = 0; k < total; k++) entries_[k] = entry(k);
  }
  LQFLOW_INLINE void clear() {
    fill([](int) { return Complex{}; });
  }
  LQFLOW_INLINE void add_diagonal(Complex z) {
    for (int i = 0; i < size(); i++) (*this)(i, i) += z;
  }
  LQFLOW_INLINE void add(const Matrix& m) {
    fill([&](int k) { return entries_[k] + m[k]; });
  }
  LQFLOW_INLINE void add(const Matrix& m, Vec factor) {
    fill([&](int k) { return entries_[k] + m[k] * factor; });
  }
  LQFLOW_INLINE void add(const Matrix& m, Complex factor) {
    fill([&](int k) {
      Complex sum = entries_[k];
      add_product(sum, m[k], factor);
      return sum;
    });
  }
  template <class Factor> LQFLOW_INLINE void scale(Factor factor) {
    fill([&](int k) { return entries_[k] * factor; });
  }
  LQFLOW_INLINE void conjugate() {
    fill([&](int k) { return conj(entries_[k]); });
  }
  LQFLOW_INLINE void transpose() {
    const int n = size();
    for (int i = 1; i < n; i++) {
      for (int j = 0; j < i; j++) std::swap((*this)(i, j), (*this)(j, i));
    }
  }

 private:
  Array<Complex, N * N> entries_;
  int n_;
};

template <int N> LQFLOW_INLINE Matrix<N> zero_matrix(int n = N) {
  Matrix<N> m(n);
  m.clear();
  return m;
}

template <int N> LQFLOW_INLINE Matrix<N> unit_matrix(int n = N) {
  Matrix<N> m = zero_matrix<N>(n);
  m.add_diagonal({splat(1), Vec{}});
  return m;
}

template <int N> LQFLOW_INLINE Complex trace(const Matrix<N>& m) {
  Complex sum = m[0];
  for (int i = 1; i < m.size(); i++) sum += m(i, i);
  return sum;
}

// tr(a b)
template <int N> LQFLOW_INLINE Complex trace(const Matrix<N>& a, const Matrix<N>& b) {
  const int n = a.size();
  Complex sum{};
  LQFLOW_UNROLL_N
  for (int i = 0; i < n; i++) {
    Complex row{};
    LQFLOW_UNROLL_N
    for (int j = 0; j < n; j++) add_product(row, a(i, j), b(j, i));
    sum += row;
  }
  return sum;
}

// Re tr(a† b)
template <int N> LQFLOW_INLINE Vec inner(const Matrix<N>& a, const Matrix<N>& b) {
  Complex sum{};
  const int count = a.count();
  LQFLOW_UNROLL
  for (int k = 0; k < count; k++) {
    sum.re += a[k].re * b[k].re;
    sum.im += a[k].im * b[k].im;
  }
  return sum.re + sum.im;
}

// Which factors of a product are taken as their adjoints, and whether it adds to its result.
enum Form : std::uint8_t { PLAIN = 0, LEFT_DAGGER = 1, RIGHT_DAGGER = 2, ADD = 4 };

// `Width` entries of row i of a product, from column `first`, kept in registers meanwhile.
template <int F, int Width, int N, class Left>
LQFLOW_INLINE void multiply_row(Matrix<N>& c, const Left& a, const Matrix<N>& b, int i, int first) {
  constexpr bool left = (F & LEFT_DAGGER) != 0, right = (F & RIGHT_DAGGER) != 0;
  const int n = b.size();
  std::array<Complex, Width> sums;
  LQFLOW_UNROLL
  for (int j = 0; j < Width; j++) sums[j] = F & ADD ? c(i, first + j) : Complex{};
  LQFLOW_UNROLL_N
  for (int k = 0; k < n; k++) {
    const Complex factor = left ? a(k, i) : a(i, k);
    LQFLOW_UNROLL
    for (int j = 0; j < Width; j++) {
      const Complex& other = right ? b(first + j, k) : b(k, first + j);
      const Complex loaded =
          N > 0 && REGISTERS > 16 ? other : Complex{in_register(other.re), in_register(other.im)};
      add_product<left, right>(sums[j], factor, loaded);
    }
  }
  LQFLOW_UNROLL
  for (int j = 0; j < Width; j++) c(i, first + j) = sums[j];
}

// c = a b in the form F, where a(i, j) gives the entries of a. The result must be neither factor.
template <int F, int N, class Left>
LQFLOW_INLINE void multiply_entries(Matrix<N>& c, const Left& a, const Matrix<N>& b) {
  const int n = b.size();
  if constexpr (N > 0) {
    // With 32 registers, a copy of b stays in them.
    Matrix<N> copy;
    if (REGISTERS > 16)
      copy.fill([&](int k) { return Complex{in_register(b[k].re), in_register(b[k].im)}; });
    const Matrix<N>& right = REGISTERS > 16 ? copy : b;
    LQFLOW_UNROLL_N
    for (int i = 0; i < N; i++) multiply_row<F, N>(c, a, right, i, 0);
  } else {
    for (int i = 0; i < n; i++) {
      int j = 0;
      for (; j + 4 <= n; j += 4) multiply_row<F, 4>(c, a, b, i, j);
      for (; j + 2 <= n; j += 2) multiply_row<F, 2>(c, a, b, i, j);
      if (j < n) multiply_row<F, 1>(c, a, b, i, j);
    }
  }
}

template <int F = PLAIN, int N>
LQFLOW_OUTLINE void multiply(Matrix<N>& c, const Matrix<N>& a, const Matrix<N>& b) {
  multiply_entries<F>(c, a, b);
}

template <int F = PLAIN, int N>
LQFLOW_INLINE Matrix<N> product(const Matrix<N>& a, const Matrix<N>& b) {
  Matrix<N> c(a.size());
  multiply<F>(c, a, b);
  return c;
}

}  // namespace lqflow
