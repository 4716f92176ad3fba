// One vector of real numbers, in which each lane belongs to another link.
//
// The build compiles every kernel once for each precision and instruction set. Only the compiler's
// portable vector types appear here, so all of those variants run the same source.
#pragma once

#include <array>
#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>
#include <utility>
#include <vector>

#ifdef __AVX512F__
#include <immintrin.h>
#endif

#define LQFLOW_OUTLINE __attribute__((noinline))
#ifdef LQFLOW_SANITIZE  // with a check in every copy of the code, compiling would take very long
#define LQFLOW_INLINE inline
#define LQFLOW_UNROLL
#define LQFLOW_UNROLL_N
#define LQFLOW_UNROLL_ALL
#else
#define LQFLOW_INLINE inline __attribute__((always_inline))
#define LQFLOW_UNROLL _Pragma("GCC unroll 9")
#define LQFLOW_UNROLL_N _Pragma("GCC unroll 3")     // for loops up to the size of a matrix
#define LQFLOW_UNROLL_ALL _Pragma("GCC unroll 16")  // for loops of a known length
#endif

namespace lqflow {

using Real = LQFLOW_REAL;
using Index = std::int64_t;
using Limits = std::numeric_limits<Real>;

constexpr bool DOUBLE = sizeof(Real) == 8;
constexpr int LANES = LQFLOW_VECTOR_BYTES / sizeof(Real);
#if defined(__AVX512F__) || defined(__aarch64__)
constexpr int REGISTERS = 32;
#else
constexpr int REGISTERS = 16;
#endif
constexpr Real PI = 3.14159265358979323846;

template <class T, int Count> struct VectorOf {
  // NOLINTNEXTLINE(modernize-use-using): GCC drops the attribute from a dependent alias
  typedef T Type __attribute__((vector_size(Count * sizeof(T))));
};

using Vec = VectorOf<Real, LANES>::Type;
using Mask = decltype(Vec{} < Vec{});  // also the bits of a Vec, as signed integers
using Ints = VectorOf<std::int32_t, LANES>::Type;

template <class To, class From> LQFLOW_INLINE To bit_cast(const From& from) {
  static_assert(sizeof(To) == sizeof(From));
  To to;
  std::memcpy(&to, &from, sizeof(To));
  return to;
}

template <class V = Vec, class T> LQFLOW_INLINE V load(const T* from) {
  V v;
  std::memcpy(&v, from, sizeof(V));
  return v;
}

template <class V, class T> LQFLOW_INLINE void store(T* to, V v) { std::memcpy(to, &v, sizeof(V)); }

// Keeps GCC from loading a vector again for each use: two loads take as long as two products.
LQFLOW_INLINE Vec in_register(Vec v) {
#ifdef __x86_64__
  if constexpr (sizeof(Vec) <= __BIGGEST_ALIGNMENT__) asm volatile("" : "+v"(v));
#endif
  return v;
}

LQFLOW_INLINE Vec splat(Real x) { return x - Vec{}; }

LQFLOW_INLINE Vec select(Mask mask, Vec yes, Vec no) { return mask ? yes : no; }

LQFLOW_INLINE Vec value(Vec x) { return x; }

LQFLOW_INLINE bool any(Mask mask) {
  auto found = mask[0];
  for (int lane = 1; lane < LANES; lane++) found |= mask[lane];
  return found != 0;
}

template <class V> constexpr int WIDTH_OF = sizeof(V) / sizeof(Real);
template <int Count> using Short = typename VectorOf<Real, Count>::Type;
template <int Count> using Indices = std::make_integer_sequence<int, Count>;

// Lane k of the result is lane Pick(k) of a followed by b.
template <int (*Pick)(int), class V, int... K>
LQFLOW_INLINE auto shuffle(V a, V b, std::integer_sequence<int, K...> /*lanes*/) {
#if defined(__clang__) || __GNUC__ >= 12
  return __builtin_shufflevector(a, b, Pick(K)...);
#else
  if constexpr (sizeof...(K) == WIDTH_OF<V>) {
    return __builtin_shuffle(a, b, decltype(a < b){Pick(K)...});
  } else {
    return Short<sizeof...(K)>{(Pick(K) < WIDTH_OF<V> ? a : b)[Pick(K) % WIDTH_OF<V>]...};
  }
#endif
}

template <int (*Pick)(int), class V> LQFLOW_INLINE V shuffle(V a, V b) {
  return shuffle<Pick>(a, b, Indices<WIDTH_OF<V>>());
}

template <int First> constexpr int counted_from(int lane) { return First + lane; }

template <class V> LQFLOW_INLINE auto join(V low, V high) {
#if defined(__AVX512F__) && !defined(__clang__)
  // GCC would load and then shuffle, where an insertion takes its half straight from the memory.
  using Whole = Short<2 * WIDTH_OF<V>>;
  if constexpr (sizeof(V) == 16) {
    return bit_cast<Whole>(_mm256_set_m128d(bit_cast<__m128d>(high), bit_cast<__m128d>(low)));
  } else if constexpr (sizeof(V) == 32) {
    const __m512d half = _mm512_castpd256_pd512(bit_cast<__m256d>(low));
    return bit_cast<Whole>(_mm512_mask_insertf64x4(half, 0xFF, half, bit_cast<__m256d>(high), 1));
  }
#endif
  return shuffle<counted_from<0>>(low, high, Indices<2 * WIDTH_OF<V>>());
}

template <int First, int Count, class V> LQFLOW_INLINE Short<Count> slice(V v) {
  return shuffle<counted_from<First>>(v, v, Indices<Count>());
}

// Count items on the stack, or for Count = 0 any number on the heap.
template <class T, int Count> struct Array : std::array<T, Count> {
  explicit Array(int /*count*/ = Count) {}
};

template <class T> struct Array<T, 0> : std::vector<T> {
  explicit Array(int count) : std::vector<T>(count) {}
};

}  // namespace lqflow
