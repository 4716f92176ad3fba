// JAX's default random numbers, bit for bit: Threefry-2x32 with 20 rounds (Salmon et al., 2011).
#pragma once

#include "vector.hpp"

namespace lqflow {

using Words = VectorOf<std::uint32_t, LANES>::Type;

struct Key {
  std::uint32_t first, second;

  template <class T> LQFLOW_INLINE void encrypt(T& a, T& b) const {
    constexpr std::array<int, 8> rotations{13, 15, 26, 6, 17, 29, 16, 24};
    const std::array<std::uint32_t, 3> words{first, second, first ^ second ^ 0x1BD11BDAU};
    a += first, b += second;
    LQFLOW_UNROLL for (std::uint32_t group = 0; group < 5; group++) {
      LQFLOW_UNROLL for (int round = 0; round < 4; round++) {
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
    using Bits = VectorOf<std::conditional_t<DOUBLE, std::uint64_t, std::uint32_t>, LANES>::Type;
    Words a{}, b{};
    for (int lane = 0; lane < LANES; lane++) b[lane] = lane;
    b += static_cast<std::uint32_t>(start);
    encrypt(a, b);
    const Bits high = __builtin_convertvector(a, Bits), low = __builtin_convertvector(b, Bits);
    constexpr int width = 8 * sizeof(Real);
    const Bits bits = high << (width - 32) ^ low;
    return bit_cast<Vec>(bits >> (width - Limits::digits + 1) | bit_cast<Bits>(splat(1))) - 1;
  }
};

}  // namespace lqflow
