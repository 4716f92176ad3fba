// Real matrices that act on the algebra, one in each lane. The size G = 0 stands for any size.
#pragma once

#include <algorithm>

#include "matrix.hpp"

namespace lqflow {

template <int G> class Operator {
 public:
  explicit Operator(int g = G) : entries_(g * g), g_(g) {}

  [[nodiscard]] LQFLOW_INLINE int size() const { return G > 0 ? G : g_; }
  LQFLOW_INLINE Vec* operator[](int row) { return &entries_[row * size()]; }
  LQFLOW_INLINE const Vec* operator[](int row) const { return &entries_[row * size()]; }

  // Sets each entry to entry(i, j).
  template <class Entry> LQFLOW_INLINE void fill(Entry entry) {
    const int g = size();
    for (int i = 0; i < g; i++) {
      Vec* row = (*this)[i];
      LQFLOW_UNROLL
      for (int j = 0; j < g; j++) row[j] = entry(i, j);
    }
  }
  LQFLOW_INLINE void add_diagonal(Vec x) {
    for (int i = 0; i < size(); i++) (*this)[i][i] += x;
  }
  [[nodiscard]] LQFLOW_INLINE Vec trace() const {
    Vec sum{};
    for (int i = 0; i < size(); i++) sum += (*this)[i][i];
    return sum;
  }

 private:
  Array<Vec, G * G> entries_;
  int g_;
};

// A large product goes by tiles, which stay in registers. The last ones overlap those before them.
LQFLOW_OUTLINE inline void multiply_in_tiles(Vec* c, const Vec* a, const Vec* b, int g, int form,
                                             bool symmetric) {
  constexpr int height = REGISTERS > 16 ? 5 : 3, width = 4;
  const int a_row = form & LEFT_DAGGER ? 1 : g, a_step = form & LEFT_DAGGER ? g : 1;
  const int b_column = form & RIGHT_DAGGER ? g : 1, b_step = form & RIGHT_DAGGER ? 1 : g;
  for (int column = 0; column < g; column += width) {
    const int left = std::min(column, g - width);
    for (int row = 0; row < (symmetric ? left + width : g); row += height) {
      const int top = std::min(row, g - height);
      std::array<std::array<Vec, width>, height> sums;
      const auto for_tile = [&](auto work) __attribute__((always_inline)) {
        LQFLOW_UNROLL
        for (int j = 0; j < width; j++) {
          LQFLOW_UNROLL
          for (int i = 0; i < height; i++) work(i, j);
        }
      };
      for_tile([&](int i, int j) { sums[i][j] = Vec{}; });
      const Vec *x = a + top * a_row, *y = b + left * b_column;
      for (int k = 0; k < g; k++, x += a_step, y += b_step) {
        std::array<Vec, height> factors;
        Vec other;
        for_tile([&](int i, int j) {
          if (j == 0) factors[i] = in_register(x[i * a_row]);
          if (i == 0) other = in_register(y[j * b_column]);
          sums[i][j] += factors[i] * other;
        });
      }
      for_tile([&](int i, int j) { c[(top + i) * g + left + j] = sums[i][j]; });
      if (symmetric) for_tile([&](int i, int j) { c[(left + j) * g + top + i] = sums[i][j]; });
    }
  }
}

// c = a b, or c += a b. If that is known to equal its transpose times Symmetry, only half of it is
// formed. The result must be neither factor.
template <int F = PLAIN, int Symmetry = 0, int G>
LQFLOW_OUTLINE void multiply(Operator<G>& c, const Operator<G>& a, const Operator<G>& b) {
  const auto row = [&](int i, int first) __attribute__((always_inline)) {
    std::array<Vec, G> sums;
    LQFLOW_UNROLL
    for (int j = first; j < G; j++) sums[j] = F & ADD ? c[i][j] : Vec{};
    LQFLOW_UNROLL
    for (int k = 0; k < G; k++) {
      const Vec factor = F & LEFT_DAGGER ? a[k][i] : a[i][k];
      LQFLOW_UNROLL
      for (int j = first; j < G; j++) sums[j] += factor * (F & RIGHT_DAGGER ? b[j][k] : b[k][j]);
    }
    LQFLOW_UNROLL
    for (int j = first; j < G; j++) {
      if (Symmetry != 0 && j != i) c[j][i] = Symmetry > 0 ? sums[j] : -sums[j];
      c[i][j] = sums[j];
    }
  };
  if constexpr (G == 0) {
    static_assert((F & ADD) == 0 && Symmetry >= 0);
    multiply_in_tiles(c[0], a[0], b[0], a.size(), F, Symmetry > 0);
  } else if constexpr (Symmetry == 0) {
#pragma GCC unroll 1
    for (int i = 0; i < G; i++) row(i, 0);
  } else {
    LQFLOW_UNROLL
    for (int i = 0; i < G; i++) row(i, i);
  }
}

template <int G> LQFLOW_OUTLINE Vec dot(const Operator<G>& a, const Operator<G>& b) {
  const int g = a.size();
  Vec sum{};
  for (int i = 0; i < g; i++) {
    Vec row{};
    LQFLOW_UNROLL
    for (int j = 0; j < g; j++) row += a[i][j] * b[i][j];
    sum += row;
  }
  return sum;
}

// The steps of Gauss-Jordan elimination with `Count` pivots from the row k on, which each other row
// takes in one pass. Returns the product of the pivots, which is NaN if one is negative.
template <bool Invert, int Count, int G> LQFLOW_INLINE Vec eliminate_with(Operator<G>& m, int k) {
  const int g = m.size(), first = Invert ? 0 : k;
  // Subtracts from a row those multiples of some pivots' rows that clear their columns.
  const auto clear = [&](Vec* row, int pivot, auto pivots) __attribute__((always_inline)) {
    constexpr int count = decltype(pivots)::value;
    std::array<Vec, count> factors;
    for (int p = 0; p < count; p++) factors[p] = std::exchange(row[pivot + p], Vec{});
    const Vec* rows = m[pivot];
    LQFLOW_UNROLL
    for (int j = first; j < g; j++) {
      Vec entry = row[j];
      LQFLOW_UNROLL
      for (int p = 0; p < count; p++) entry -= factors[p] * rows[p * g + j];
      row[j] = entry;
    }
  };
  Vec product = splat(1);
  for (int p = k; p < k + Count; p++) {
    Vec* row = m[p];
    const Vec pivot = std::exchange(row[p], splat(1)), inverse = 1 / pivot;
    product *= pivot < 0 ? splat(Limits::quiet_NaN()) : pivot;
    LQFLOW_UNROLL
    for (int j = first; j < g; j++) row[j] *= inverse;
    for (int i = k; i < k + Count; i++) {
      if (i != p) clear(m[i], p, std::integral_constant<int, 1>());
    }
  }
#pragma GCC unroll 1
  for (int i = Invert ? 0 : k + Count; i < g; i++) {
    if (i < k || i >= k + Count) clear(m[i], k, std::integral_constant<int, Count>());
  }
  return product;
}

// log det m by elimination without pivoting: NaN after a negative pivot. With `Invert` m becomes
// its inverse, and otherwise undefined.
template <bool Invert, int G> LQFLOW_OUTLINE Vec eliminate(Operator<G>& m) {
  constexpr int together = 4;
  if constexpr (G > 0) {
    Vec determinant = splat(1);
    LQFLOW_UNROLL
    for (int k = 0; k < G; k++) determinant *= eliminate_with<Invert, 1>(m, k);
    return log(determinant);
  } else {
    Vec sum{};  // the product of so many pivots could leave the range of numbers
    int k = 0;
    for (; k + together <= m.size(); k += together)
      sum += log(eliminate_with<Invert, together>(m, k));
    for (; k < m.size(); k++) sum += log(eliminate_with<Invert, 1>(m, k));
    return sum;
  }
}

}  // namespace lqflow
