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
  LQFLOW_INLINE Complex* data() { return entries_.data(); }
  [[nodiscard]] LQFLOW_INLINE const Complex* data() const { return entries_.data(); }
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

// tr(a b), from the entries of matrices of size n
LQFLOW_INLINE Complex trace(const Complex* a, const Complex* b, int n) {
  Complex sum{};
  LQFLOW_UNROLL_N
  for (int i = 0; i < n; i++) {
    Complex row{};
    LQFLOW_UNROLL_N
    for (int j = 0; j < n; j++) add_product(row, a[i * n + j], b[j * n + i]);
    sum += row;
  }
  return sum;
}

template <int N> LQFLOW_INLINE Complex trace(const Matrix<N>& a, const Matrix<N>& b) {
  return trace(a.data(), b.data(), a.size());
}

// Re tr(a† b)
LQFLOW_INLINE Vec inner(const Complex* a, const Complex* b, int n) {
  Complex sum{};
  LQFLOW_UNROLL
  for (int k = 0; k < n * n; k++) {
    sum.re += a[k].re * b[k].re;
    sum.im += a[k].im * b[k].im;
  }
  return sum.re + sum.im;
}

template <int N> LQFLOW_INLINE Vec inner(const Matrix<N>& a, const Matrix<N>& b) {
  return inner(a.data(), b.data(), a.size());
}

// Which factors of a product are taken as their adjoints, and whether it adds to its result, and
// whether it is scaled first.
enum Form : std::uint8_t { PLAIN = 0, LEFT_DAGGER = 1, RIGHT_DAGGER = 2, ADD = 4, SCALED = 8 };

// Two matrices that a later product needs. Asking for them between the arithmetic costs no time.
using Ahead = const Complex* const*;

LQFLOW_INLINE void prefetch(const Complex* z) {
  __builtin_prefetch(&z->re);
  if (sizeof(Complex) > 64) __builtin_prefetch(&z->im);
}

// The entries of c = a b in the form F, for matrices of size N. The result must be neither factor.
template <int F, int N, bool LooksAhead = false>
LQFLOW_OUTLINE void multiply_tuned(Complex* c, const Complex* a, const Complex* b,
                                   [[maybe_unused]] Vec scale, [[maybe_unused]] Ahead ahead) {
  const Complex *soon = LooksAhead ? ahead[0] : nullptr, *later = LooksAhead ? ahead[1] : nullptr;
  constexpr bool left = (F & LEFT_DAGGER) != 0, right = (F & RIGHT_DAGGER) != 0;
  const auto loaded = [&](int k) { return Complex{in_register(b[k].re), in_register(b[k].im)}; };
  // With 32 registers, a copy of b stays in them.
  Matrix<N> copy;
  if (REGISTERS > 16) copy.fill(loaded);
  LQFLOW_UNROLL_N
  for (int i = 0; i < N; i++) {
    std::array<Complex, N> sums;
    LQFLOW_UNROLL
    for (int j = 0; j < N; j++) sums[j] = (F & (ADD | SCALED)) == ADD ? c[i * N + j] : Complex{};
    LQFLOW_UNROLL_N
    for (int k = 0; k < N; k++) {
      const Complex factor = a[left ? k * N + i : i * N + k];
      if (LooksAhead) prefetch(soon + i * N + k), prefetch(later + i * N + k);
      LQFLOW_UNROLL
      for (int j = 0; j < N; j++) {
        const int at = right ? j * N + k : k * N + j;
        add_product<left, right>(sums[j], factor, REGISTERS > 16 ? copy[at] : loaded(at));
      }
    }
    LQFLOW_UNROLL
    for (int j = 0; j < N; j++) {
      Complex& entry = c[i * N + j];
      entry = (F & SCALED) == 0 ? sums[j] : F & ADD ? entry + sums[j] * scale : sums[j] * scale;
    }
  }
}

// `Width` columns of that product for any size and form, from the column `first`.
template <int Width> LQFLOW_OUTLINE void multiply_columns(Complex* c, const Complex* a,
                                                          const Complex* b, Vec scale, int n,
                                                          int form, int first, Ahead ahead) {
  const bool left = (form & LEFT_DAGGER) != 0, right = (form & RIGHT_DAGGER) != 0;
  const int a_row = left ? 1 : n, a_step = left ? n : 1;
  const int b_column = right ? n : 1, b_step = right ? 1 : n;
  // a b* is (a* b)*, so only a and the result are ever conjugated.
  const Mask sign = bit_cast<Mask>(-Vec{}), of_a = left != right ? sign : Mask{};
  const Vec on_real = form & SCALED ? scale : splat(1), on_imaginary = right ? -on_real : on_real;
  const Complex *soon = ahead[0], *later = ahead[1];
  for (int i = 0; i < n; i++) {
    std::array<Complex, Width> sums;
    LQFLOW_UNROLL
    for (int j = 0; j < Width; j++) sums[j] = Complex{};
    const Complex *x = a + i * a_row, *y = b + first * b_column;
    for (int k = 0; k < n; k++, x += a_step, y += b_step) {
      const Complex factor{x->re, bit_cast<Vec>(bit_cast<Mask>(x->im) ^ of_a)};
      prefetch(soon++), prefetch(later++);
      LQFLOW_UNROLL
      for (int j = 0; j < Width; j++) {
        const Complex& other = y[j * b_column];
        const Vec re = in_register(other.re);
        sums[j].re += factor.re * re, sums[j].im += factor.im * re;
        const Vec im = in_register(other.im);
        sums[j].re -= factor.im * im, sums[j].im += factor.re * im;
      }
    }
    Complex* row = c + i * n + first;
    LQFLOW_UNROLL
    for (int j = 0; j < Width; j++) {
      const Complex old = form & ADD ? row[j] : Complex{};
      row[j] = {old.re + sums[j].re * on_real, old.im + sums[j].im * on_imaginary};
    }
  }
}

inline void multiply_any(Complex* c, const Complex* a, const Complex* b, Vec scale, int n, int form,
                         Ahead ahead) {
  static constexpr std::array by_width{&multiply_columns<1>, &multiply_columns<2>,
                                       &multiply_columns<3>, &multiply_columns<4>,
                                       &multiply_columns<5>, &multiply_columns<6>};
  for (int first = 0, parts = (n + 5) / 6; parts > 0; parts--) {
    const int width = (n - first) / parts;
    by_width[width - 1](c, a, b, scale, n, form, first, ahead);
    first += width;
  }
}

template <int F, int N>
LQFLOW_INLINE void multiply_entries(Complex* c, const Complex* a, const Complex* b, int n) {
  if constexpr (N > 0) {
    multiply_tuned<F, N>(c, a, b, Vec{}, nullptr);
  } else {
    multiply_any(c, a, b, Vec{}, n, F, std::array{a, b}.data());
  }
}

template <int F = PLAIN, int N>
LQFLOW_INLINE void multiply(Matrix<N>& c, const Matrix<N>& a, const Matrix<N>& b) {
  multiply_entries<F, N>(c.data(), a.data(), b.data(), a.size());
}

template <int F = PLAIN, int N>
LQFLOW_INLINE Matrix<N> product(const Matrix<N>& a, const Matrix<N>& b) {
  Matrix<N> c(a.size());
  multiply<F>(c, a, b);
  return c;
}

}  // namespace lqflow
