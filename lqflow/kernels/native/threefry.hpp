// JAX's default random numbers, bit for bit: Threefry-2x32 with 20 rounds (Salmon et al., 2011).
#pragma once

#include "vector.hpp"

namespace lqflow {

struct Key {
  std::uint32_t first, second;

  template <class T> LQFLOW_INLINE void encrypt(T& a, T& b) const {
    constexpr std::array<int, 8> rotations{13, 15, 26, 6, 17, 29, 16, 24};
    const std::array<std::uint32_t, 3> words{first, second, first ^ second ^ 0x1BD11BDAU};
    a += first, b += second;
    LQFLOW_UNROLL
    for (std::uint32_t group = 0; group < 5; group++) {
      LQFLOW_UNROLL
      for (int round = 0; round < 4; round++) {
        const int by = rotations[group % 2 * 4 + round];
        a += b;
        b = (b << by | b >> (32 - by)) ^ a;
      }
      a += words[(group + 1) % 3];
      b += words[(group + 2) % 3] + group + 1;
    }
  }

  // Both `jax.random.split(key, n)[k]` and `jax.random.fold_in(key, k)`.
  [[nodiscard]] Key child(std::uint32_t k) const {
    std::uint32_t a = 0;
    encrypt(a, k);
    return {a, k};
  }

  // The entries of `jax.random.uniform` from `start` on. There must be fewer than 2^32 in all.
  [[nodiscard]] LQFLOW_INLINE Vec uniform(Index start) const {
    return uniforms(start, start).first;
  }

  // Two such runs. In double precision they take no longer than one.
  [[nodiscard]] LQFLOW_INLINE std::pair<Vec, Vec> uniforms(Index start, Index other) const {
    Bits lanes{};
    for (int lane = 0; lane < LANES; lane++) lanes[lane] = lane;
    const Bits one = lanes + static_cast<std::uint32_t>(start),
               two = lanes + static_cast<std::uint32_t>(other);
    constexpr int half = 4 * sizeof(Real);
    Words a{}, b = bit_cast<Words>(DOUBLE ? one | two << half : one);
    encrypt(a, b);
    if constexpr (DOUBLE) {
      const auto high = bit_cast<Bits>(a), low = bit_cast<Bits>(b);
      return {fraction(high << half | (low & UINT32_MAX)),
              fraction(high >> half << half | low >> half)};
    }
    Words c{}, d = bit_cast<Words>(two);
    encrypt(c, d);
    return {fraction(bit_cast<Bits>(a ^ b)), fraction(bit_cast<Bits>(c ^ d))};
  }

  // So many vectors of those entries at once, which have these numbers.
  static constexpr int VECTORS = DOUBLE ? 4 : 2;
  LQFLOW_INLINE void uniforms_at(const std::uint32_t* numbers, Real* to) const {
    constexpr int count = VECTORS * LANES;
    using Word = std::conditional_t<DOUBLE, std::uint64_t, std::uint32_t>;
    std::array<std::uint32_t, count> high, low;
    // The two runs are independent, and so overlap.
    Words a{}, b = load<Words>(numbers), c{}, d = load<Words>(numbers + count / 2);
    encrypt(a, b), encrypt(c, d);
    store(&high[0], a), store(&high[count / 2], c), store(&low[0], b), store(&low[count / 2], d);
    std::array<Word, count> bits;
#pragma omp simd
    for (int k = 0; k < count; k++) {
      bits[k] = DOUBLE ? std::uint64_t{high[k]} << 32 | low[k] : high[k] ^ low[k];
    }
    for (int k = 0; k < count; k += LANES) store(to + k, fraction(load<Bits>(&bits[k])));
  }

 private:
  using Words = VectorOf<std::uint32_t, sizeof(Vec) / 4>::Type;
  using Bits = VectorOf<std::conditional_t<DOUBLE, std::uint64_t, std::uint32_t>, LANES>::Type;

  LQFLOW_INLINE static Vec fraction(Bits bits) {
    constexpr int dropped = 8 * sizeof(Real) - Limits::digits + 1;
    return bit_cast<Vec>(bits >> dropped | bit_cast<Bits>(splat(1))) - 1;
  }
};

}  // namespace lqflow
