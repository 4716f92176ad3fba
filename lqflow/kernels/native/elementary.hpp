// Elementary functions of vectors, accurate to a few roundings. NaN gives NaN.
//
// Each reduces its argument and sums a Taylor series. The system's own would go lane by lane, and
// would round differently from one machine to the next.
#pragma once

#include <cmath>

#include "vector.hpp"

namespace lqflow {

constexpr int MANTISSA = Limits::digits - 1;
constexpr int BIAS = Limits::max_exponent - 1;
constexpr Real ROOT_HALF = 0.70710678118654752440;

constexpr double inverse_factorial(int k) { return k < 2 ? 1 : inverse_factorial(k - 1) / k; }

// The first coefficients of a series, worked out by the compiler.
template <int Count, class Term> constexpr std::array<Real, Count> series(Term term) {
  std::array<Real, Count> terms{};
  for (int k = 0; k < Count; k++) terms[k] = static_cast<Real>(term(k));
  return terms;
}

template <std::size_t Count>
LQFLOW_INLINE Vec polynomial(const std::array<Real, Count>& terms, Vec x) {
  Vec sum = splat(terms.back());
#pragma GCC unroll 32
  for (std::size_t k = 2; k <= Count; k++) sum = sum * x + terms[Count - k];
  return sum;
}

LQFLOW_INLINE Vec abs(Vec x) { return bit_cast<Vec>(bit_cast<Mask>(x) & ~bit_cast<Mask>(-Vec{})); }

// Both keep a NaN in x.
LQFLOW_INLINE Vec at_least(Vec x, Real floor) { return x < floor ? splat(floor) : x; }
LQFLOW_INLINE Vec at_most(Vec x, Real ceiling) { return x > ceiling ? splat(ceiling) : x; }

LQFLOW_INLINE Vec sqrt(Vec x) {
  std::array<Real, LANES> lanes;
  store(lanes.data(), x);
#pragma omp simd
  for (int lane = 0; lane < LANES; lane++) lanes[lane] = std::sqrt(lanes[lane]);
  return load(lanes.data());
}

// Adding this leaves the nearest integer in the lowest bits.
constexpr Real ROUNDER = 1.5 * static_cast<double>(Index{1} << MANTISSA);

LQFLOW_INLINE Vec nearest(Vec x) { return (x + ROUNDER) - ROUNDER; }

// Constants in two parts, of which the first is short enough to multiply exactly.
constexpr long double LN_2 = 0.693147180559945309417232121458176568L;
constexpr Real LN_2_HEAD = 2839.0 / 4096, LN_2_TAIL = LN_2 - LN_2_HEAD;
constexpr long double QUARTER_TURN = 1.570796326794896619231321691639751442L;
constexpr Real QUARTER_HEAD = 3217.0 / 2048, QUARTER_TAIL = QUARTER_TURN - QUARTER_HEAD;

// For x ≤ 0. It stops falling near the smallest normal number.
inline Vec exp(Vec x) {
  constexpr auto terms = series<(DOUBLE ? 14 : 8)>(inverse_factorial);
  x = at_least(x, static_cast<Real>((2 - BIAS) * LN_2));
  const Vec k = nearest(x * static_cast<Real>(1 / LN_2));
  const Mask exponent = (bit_cast<Mask>(k + ROUNDER) + BIAS) & (2 * BIAS + 1);
  return polynomial(terms, x - k * LN_2_HEAD - k * LN_2_TAIL) * bit_cast<Vec>(exponent << MANTISSA);
}

inline Vec log(Vec x) {
  constexpr auto terms = series<(DOUBLE ? 11 : 5)>([](int k) { return 2.0 / (2 * k + 1); });
  // x = m 2^e, with m between √½ and √2.
  const Mask bits = bit_cast<Mask>(abs(x)), lowest = bit_cast<Mask>(splat(ROOT_HALF));
  const Mask fraction = (bits - lowest) & ((Index{1} << MANTISSA) - 1);
  const Mask power = (bits - lowest) >> MANTISSA;
  const Vec m = bit_cast<Vec>(fraction + lowest);
  const Vec e = bit_cast<Vec>(power + bit_cast<Mask>(splat(ROUNDER))) - ROUNDER;
  const Vec s = (m - 1) / (m + 1);
  const Vec result = e * LN_2_HEAD + (e * LN_2_TAIL + s * polynomial(terms, s * s));
  const Vec beyond = x >= 0 ? (x > 1 ? x : splat(-Limits::infinity())) : splat(Limits::quiet_NaN());
  return select((x >= Limits::min()) & (x <= Limits::max()), result, beyond);
}

struct CosSin {
  Vec cos, sin;
};

// For angles of up to some hundred turns.
inline CosSin cos_sin(Vec x) {
  constexpr int count = DOUBLE ? 9 : 5;
  constexpr auto even = series<count>([](int k) { return inverse_factorial(2 * k); });
  constexpr auto odd = series<count>([](int k) { return inverse_factorial(2 * k + 1); });
  const Vec k = nearest(x * (2 / PI)), r = x - k * QUARTER_HEAD - k * QUARTER_TAIL;
  const Vec c = polynomial(even, -r * r), s = r * polynomial(odd, -r * r);
  const Mask quarters = bit_cast<Mask>(k + ROUNDER);
  const Mask quarter = (quarters & 1) != 0, half = (quarters & 2) != 0;
  const Vec sign = half ? splat(-1) : splat(1);
  return {sign * (quarter ? -s : c), sign * (quarter ? c : s)};
}

inline Vec atan2(Vec y, Vec x) {
  constexpr auto terms = series<(DOUBLE ? 20 : 9)>([](int k) { return 1.0 / (2 * k + 1); });
  const Mask steep = abs(y) > abs(x);
  const Vec low = steep ? abs(x) : abs(y), high = at_least(steep ? abs(y) : abs(x), Limits::min());
  const Mask diagonal = low > (2 * ROOT_HALF - 1) * high;
  const Vec t = (diagonal ? low - high : low) / (diagonal ? low + high : high);
  Vec angle = t * polynomial(terms, -t * t) + (diagonal ? splat(PI / 4) : Vec{});
  angle = steep ? PI / 2 - angle : angle;
  angle = x < 0 ? PI - angle : angle;
  return y < 0 ? -angle : angle;
}

}  // namespace lqflow
