// Between the matrices of the public layout, which lie one after another, and lanes.
#pragma once

#include <algorithm>

#include "matrix.hpp"

namespace lqflow {

// Every instruction set loads 16 bytes into a part of a vector, and shuffles within those, quickly.
constexpr int PIECE = 16 / sizeof(Real);
using Square = std::array<Vec, PIECE>;

// Where the matrix of each lane begins.
template <class T> using Places = std::array<T*, LANES>;

// The pieces at `offset` in every PIECE-th of `Count` lanes.
template <int Count> LQFLOW_INLINE auto load_pieces(const Real* const* places, int offset) {
  if constexpr (Count == PIECE) {
    return load<Short<PIECE>>(*places + offset);
  } else {
    return join(load_pieces<Count / 2>(places, offset),
                load_pieces<Count / 2>(places + Count / 2, offset));
  }
}

// Writes or adds each piece of v to every PIECE-th lane. Fewer than PIECE reals leave out the rest.
template <bool Add, int Count = PIECE, int First = 0>
LQFLOW_INLINE void store_pieces(Real* const* places, int offset, Vec v) {
  Real* place = places[First] + offset;
  const Short<Count> piece = slice<First, Count>(v);
  store(place, Add ? load<Short<Count>>(place) + piece : piece);
  if constexpr (First + PIECE < LANES) store_pieces<Add, Count, First + PIECE>(places, offset, v);
}

// Interleaves runs of `Run` reals from the lower or the upper halves of the pieces of two vectors.
template <int Run, bool Upper> constexpr int interleaved(int lane) {
  const int within = lane % PIECE, run = within / Run;
  return lane - within + (Upper ? PIECE / 2 : 0) + run / 2 * Run + within % Run + run % 2 * LANES;
}

// Transposes within each piece.
LQFLOW_INLINE Square transposed(const Square& v) {
  const auto low = [](Vec a, Vec b) { return shuffle<interleaved<1, false>>(a, b); };
  const auto high = [](Vec a, Vec b) { return shuffle<interleaved<1, true>>(a, b); };
  Square t;
  t[0] = low(v[0], v[1]), t[1] = high(v[0], v[1]);
  if constexpr (PIECE == 4) {
    const Vec a = t[0], b = t[1], c = low(v[PIECE - 2], v.back()), d = high(v[PIECE - 2], v.back());
    t[0] = shuffle<interleaved<PIECE / 2, false>>(a, c);
    t[1] = shuffle<interleaved<PIECE / 2, true>>(a, c);
    t[PIECE - 2] = shuffle<interleaved<PIECE / 2, false>>(b, d);
    t.back() = shuffle<interleaved<PIECE / 2, true>>(b, d);
  }
  return t;
}

// Calls put(k, v) with the k-th real of each lane. The last piece overlaps the one before it, so as
// not to reach past the end.
template <class Put> LQFLOW_INLINE void gather(int count, const Places<const Real>& from, Put put) {
  for (int k = 0; k < count && count < PIECE; k++) {
    Vec v{};
    for (int lane = 0; lane < LANES; lane++) v[lane] = from[lane][k];
    put(k, v);
  }
  if (count < PIECE) return;
  LQFLOW_UNROLL
  for (int k = 0; k < count; k += PIECE) {
    const int first = std::min(k, count - PIECE);
    Square v;
    LQFLOW_UNROLL
    for (int r = 0; r < PIECE; r++) v[r] = load_pieces<LANES>(&from[r], first);
    const Square t = transposed(v);
    LQFLOW_UNROLL
    for (int r = 0; r < PIECE; r++) {
      if (first + r >= k) put(first + r, t[r]);
    }
  }
}

// Writes get(k) as the k-th real of each lane. Of lanes that share a place, any one counts.
template <class Get> LQFLOW_INLINE void scatter(int count, const Places<Real>& to, Get get) {
  for (int k = 0; k < count && count < PIECE; k++) {
    for (int lane = 0; lane < LANES; lane++) to[lane][k] = get(k)[lane];
  }
  if (count < PIECE) return;
  LQFLOW_UNROLL
  for (int k = 0; k < count; k += PIECE) {
    const int first = std::min(k, count - PIECE);
    Square v;
    LQFLOW_UNROLL
    for (int r = 0; r < PIECE; r++) v[r] = get(first + r);
    const Square t = transposed(v);
    LQFLOW_UNROLL
    for (int r = 0; r < PIECE; r++) store_pieces<false>(&to[r], first, t[r]);
  }
}

// Adds entry(k) to entry k of the matrix of each lane. Lanes may share a place.
template <class Entry>
LQFLOW_INLINE void scatter_add(int count, const Places<Real>& to, Entry entry) {
  constexpr int step = PIECE / 2;
  LQFLOW_UNROLL
  for (int k = 0; k < count; k += step) {
    const bool whole = k + step <= count;
    Square v;
    LQFLOW_UNROLL
    for (int r = 0; r < PIECE; r += 2) {
      const Complex z = entry(whole ? k + r / 2 : k);
      v[r] = z.re, v[r + 1] = z.im;
    }
    const Square t = transposed(v);
    LQFLOW_UNROLL
    for (int r = 0; r < PIECE; r++) {
      whole ? store_pieces<true>(&to[r], 2 * k, t[r]) : store_pieces<true, 2>(&to[r], 2 * k, t[r]);
    }
  }
}

template <int N> LQFLOW_INLINE void copy_link(Real* to, const Real* from, int n) {
  if constexpr (N == 0) {
    std::copy_n(from, 2 * n * n, to);
  } else {
    constexpr int count = 2 * N * N, whole = count / LANES * LANES;
    LQFLOW_UNROLL
    for (int k = 0; k < whole; k += LANES) store(to + k, load(from + k));
    if constexpr (whole < count) store(to + whole, load<Short<count - whole>>(from + whole));
  }
}

template <int N> LQFLOW_INLINE void gather(Matrix<N>& m, const Places<const Real>& from) {
  gather(2 * m.count(), from, [&](int k, Vec v) { (k % 2 == 0 ? m[k / 2].re : m[k / 2].im) = v; });
}

template <int N> LQFLOW_INLINE void scatter(const Places<Real>& to, const Matrix<N>& m) {
  scatter(2 * m.count(), to, [&](int k) { return k % 2 == 0 ? m[k / 2].re : m[k / 2].im; });
}

}  // namespace lqflow
