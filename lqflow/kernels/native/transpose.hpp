// Between the matrices of the public layout, which lie one after another, and lanes.
#pragma once

#include "matrix.hpp"

namespace lqflow {

// Every instruction set loads 16 bytes into a part of a vector, and shuffles within those, quickly.
constexpr int PIECE = 16 / sizeof(Real);
using Piece = VectorOf<Real, PIECE>::Type;
using Square = std::array<Vec, PIECE>;

// Where the matrix of each lane begins.
template <class T> using Places = std::array<T*, LANES>;

template <class V, int... K>
LQFLOW_INLINE auto join(V low, V high, std::integer_sequence<int, K...> /*lanes*/) {
#if defined(__clang__) || __GNUC__ >= 12
  return __builtin_shufflevector(low, high, K...);
#else
  constexpr int half = sizeof...(K) / 2;
  return typename VectorOf<Real, 2 * half>::Type{(K < half ? low : high)[K % half]...};
#endif
}

// The pieces at `offset` in every PIECE-th of `Count` lanes.
template <int Count> LQFLOW_INLINE auto load_pieces(const Real* const* places, int offset) {
  if constexpr (Count == PIECE) {
    return load<Piece>(*places + offset);
  } else {
    return join(load_pieces<Count / 2>(places, offset),
                load_pieces<Count / 2>(places + Count / 2, offset),
                std::make_integer_sequence<int, Count>());
  }
}

template <int First, int... K>
LQFLOW_INLINE Piece piece_of(Vec v, std::integer_sequence<int, K...> /*lanes*/) {
#if defined(__clang__) || __GNUC__ >= 12
  return __builtin_shufflevector(v, v, (First + K)...);
#else
  return Piece{v[First + K]...};
#endif
}

// Writes or adds the first `Count` reals of each piece of v, to the lanes below `lanes`.
template <bool Add, int Count, int First = 0>
LQFLOW_INLINE void store_pieces(Real* const* places, int offset, int lanes, Vec v) {
  if constexpr (First < LANES) {
    if (First >= lanes) return;
    using Part = typename VectorOf<Real, Count>::Type;
    const Piece piece = piece_of<First>(v, std::make_integer_sequence<int, PIECE>());
    Real* place = places[First] + offset;
    if constexpr (Count == PIECE) {
      store(place, Add ? load<Piece>(place) + piece : piece);
    } else {
      const Part part{piece[0], piece[1]};
      store(place, Add ? load<Part>(place) + part : part);
    }
    store_pieces<Add, Count, First + PIECE>(places, offset, lanes, v);
  }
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
  Square t{low(v[0], v[1]), high(v[0], v[1])};
  if constexpr (PIECE == 4) {
    const Square first = t, second{low(v[PIECE - 2], v.back()), high(v[PIECE - 2], v.back())};
    LQFLOW_UNROLL for (int k = 0; k < PIECE; k += 2) {
      t[k] = shuffle<interleaved<PIECE / 2, false>>(first[k / 2], second[k / 2]);
      t[k + 1] = shuffle<interleaved<PIECE / 2, true>>(first[k / 2], second[k / 2]);
    }
  }
  return t;
}

// Reads the matrices at `places`, or their adjoints.
template <bool Dagger = false, int N>
LQFLOW_INLINE void gather(Matrix<N>& m, const Places<const Real>& places) {
  constexpr int step = PIECE / 2;
  const int n = m.size(), count = m.count();
  const auto put = [&](int k, Vec re, Vec im) {
    m[Dagger ? k % n * n + k / n : k] = {re, Dagger ? -im : im};
  };
  if constexpr (N == 1 && step > 1) {
    Vec re{}, im{};
    for (int lane = 0; lane < LANES; lane++) re[lane] = places[lane][0], im[lane] = places[lane][1];
    put(0, re, im);
  } else {
    LQFLOW_UNROLL for (int k = 0; k < count; k += step) {
      const int first = k + step > count ? count - step : k;  // so as not to read past the end
      Square v;
      LQFLOW_UNROLL for (int r = 0; r < PIECE; r++) {
        v[r] = load_pieces<LANES>(places.data() + r, 2 * first);
      }
      v = transposed(v);
      if (first == k) put(k, v[0], v[1]);
      if (step > 1) put(first + 1, v[PIECE - 2], v.back());
    }
  }
}

// Writes or adds the first `lanes` matrices to `places`. Sums may share a place.
template <bool Add = false, int N>
LQFLOW_INLINE void scatter(const Places<Real>& places, int lanes, const Matrix<N>& m) {
  constexpr int step = PIECE / 2;
  const int count = m.count();
  LQFLOW_UNROLL for (int k = 0; k < count; k += step) {
    const bool whole = k + step <= count;
    Square v;
    LQFLOW_UNROLL for (int r = 0; r < PIECE; r += 2) {
      const Complex z = m[whole ? k + r / 2 : k];
      v[r] = z.re, v[r + 1] = z.im;
    }
    v = transposed(v);
    LQFLOW_UNROLL for (int r = 0; r < PIECE; r++) {
      if (whole) {
        store_pieces<Add, PIECE>(places.data() + r, 2 * k, lanes - r, v[r]);
      } else {
        store_pieces<Add, 2>(places.data() + r, 2 * k, lanes - r, v[r]);
      }
    }
  }
}

template <int Part> constexpr int every_second(int lane) { return 2 * lane + Part; }
template <int Half> constexpr int zipped(int lane) {
  return Half * LANES / 2 + lane / 2 + lane % 2 * LANES;
}

// Consecutive complex numbers, one for each lane.
LQFLOW_INLINE Complex load_complex(const Real* from) {
  const Vec a = load(from), b = load(from + LANES);
  return {shuffle<every_second<0>>(a, b), shuffle<every_second<1>>(a, b)};
}

LQFLOW_INLINE void store_complex(Real* to, Complex z) {
  store(to, shuffle<zipped<0>>(z.re, z.im));
  store(to + LANES, shuffle<zipped<1>>(z.re, z.im));
}

}  // namespace lqflow
