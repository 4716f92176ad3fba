// Checked views of a call's buffers, read and written one block of links at a time.
#pragma once

#include <algorithm>

#include "algebra.hpp"
#include "call.hpp"
#include "transpose.hpp"

namespace lqflow {

constexpr Element REAL = DOUBLE ? Element::DOUBLE : Element::FLOAT;
constexpr Element COMPLEX = DOUBLE ? Element::COMPLEX_DOUBLE : Element::COMPLEX_FLOAT;
constexpr int LARGEST_N = 1024;

template <class T = Real> T* checked(Buffer buffer, Element element, Index count) {
  require(buffer.element == element, "an array has the wrong type");
  require(buffer.count == count, "an array has the wrong size");
  return static_cast<T*>(buffer.data);
}

// Consecutive links. In the last block, the lanes from `lanes` on repeat the last link.
struct Block {
  Index first;
  int lanes;

  [[nodiscard]] Index link(int lane) const { return first + std::min(lane, lanes - 1); }
};

// What one thread takes at a time. No result depends on who does, since chunks are always the same.
struct Chunk {
  static constexpr Index SIZE = 128;
  static Index count(Index links) { return (links + SIZE - 1) / SIZE; }

  Index first, last;

  template <class Work> LQFLOW_INLINE void for_blocks(Work work) const {
    for (Index k = first; k < last; k += LANES) {
      work(Block{k, static_cast<int>(std::min<Index>(LANES, last - k))});
    }
  }
};

// `products` is about the work for one link, in products of 3x3 matrices.
template <class Work> void for_chunks(const Call& call, Index links, double products, Work work) {
  call.check_taken();
  call.share(Chunk::count(links), 20 * products * static_cast<double>(links) / LANES, [&](Index k) {
    work(Chunk{k * Chunk::SIZE, std::min((k + 1) * Chunk::SIZE, links)});
  });
}

template <class Work> void for_blocks(const Call& call, Index links, double products, Work work) {
  for_chunks(call, links, products, [&](Chunk chunk) { chunk.for_blocks(work); });
}

// Calls work(size), with a type that holds the matrix size N: n itself if it is tuned, and else 0.
template <class Work> void with_any_size(int n, Work work) {
  if (n == 1) return work(std::integral_constant<int, 1>());
  if (n == 2) return work(std::integral_constant<int, 2>());
  if (n == 3) return work(std::integral_constant<int, 3>());
  work(std::integral_constant<int, 0>());
}

template <class Work> void with_tuned_size(int n, Work work) {
  require(n == 2 || n == 3, "the matrices must be of size 2 or 3");
  n == 2 ? work(std::integral_constant<int, 2>()) : work(std::integral_constant<int, 3>());
}

// Real numbers of shape (rows, links), or (rows, 1) if all links share them.
class Reals {
 public:
  Reals(Buffer buffer, Index rows, Index links, bool shareable = false)
      : shared_(shareable && buffer.count == rows),
        links_(links),
        data_(checked(buffer, REAL, checked_product({rows, shared_ ? 1 : links}))) {}

  [[nodiscard]] bool shared() const { return shared_; }
  [[nodiscard]] Real* row(Index k) const { return data_ + k * (shared_ ? 1 : links_); }

  [[nodiscard]] LQFLOW_INLINE Vec get(Index k, Block block) const {
    if (shared_) return splat(data_[k]);
    return block.lanes == LANES ? load(data_ + k * links_ + block.first) : get_last(k, block);
  }

  LQFLOW_INLINE void set(Index k, Block block, Vec v) const {
    block.lanes == LANES ? store(data_ + k * links_ + block.first, v) : set_last(k, block, v);
  }

 private:
  [[nodiscard]] LQFLOW_OUTLINE Vec get_last(Index k, Block block) const {
    Vec v{};
    for (int lane = 0; lane < LANES; lane++) v[lane] = row(k)[block.link(lane)];
    return v;
  }

  LQFLOW_OUTLINE void set_last(Index k, Block block, Vec v) const {
    for (int lane = 0; lane < block.lanes; lane++) row(k)[block.first + lane] = v[lane];
  }

  bool shared_;
  Index links_;
  Real* data_;
};

// The gradient of `Reals`. Shared ones are summed chunk by chunk, and those sums in order.
class RealsGradient {
 public:
  RealsGradient(Buffer buffer, Index rows, Index links)
      : out_(buffer, rows, links, true),
        rows_(rows),
        sums_(out_.shared() ? rows * Chunk::count(links) : 0) {}

  // Call this once for each row and block.
  LQFLOW_INLINE void set(Index k, Block block, Vec v) {
    if (!out_.shared()) return out_.set(k, block, v);
    for (int lane = block.lanes; lane < LANES; lane++) v[lane] = 0;
    sums_[block.first / Chunk::SIZE * rows_ + k] += v;
  }

  void finish() const {
    for (Index k = 0; k < (out_.shared() ? rows_ : 0); k++) {
      double total = 0;
      for (std::size_t at = k; at < sums_.size(); at += rows_) {
        for (int lane = 0; lane < LANES; lane++) total += sums_[at][lane];
      }
      *out_.row(k) = static_cast<Real>(total);
    }
  }

 private:
  Reals out_;
  Index rows_;
  std::vector<Vec> sums_;
};

// How an array holds `slots` matrices for each link, as in `layouts.Layout`.
enum class Layout : std::uint8_t {
  ROWS,         // (links, slots, n, n)
  PLANAR,       // (n, n, slots, links)
  COORDINATES,  // (generators, slots, links), of the part in the algebra
  TRACES,       // (slots, links)
};

inline Layout layout_of(Call& call) { return static_cast<Layout>(call.number(0, 3)); }

// Reading is the adjoint of writing: a trace t is read as t times the unit matrix.
//
// A kernel works with gradients G, where δf = Re tr(G† δM). JAX's cotangents are their conjugates.
class Matrices {
 public:
  Matrices(Buffer buffer, Layout layout, int n, Index slots, Index links)
      : layout_(layout), slots_(slots), links_(links) {
    const bool real = layout == Layout::COORDINATES;
    const Index each = real ? generator_count(n) : layout == Layout::TRACES ? 1 : n * n;
    data_ = checked(buffer, real ? REAL : COMPLEX, checked_product({each, slots, links}));
  }

  template <int N> LQFLOW_OUTLINE void get(Matrix<N>& m, Block block, Index slot = 0) const {
    if (layout_ == Layout::ROWS) return gather(m, places<const Real>(m.count(), block, slot));
    if (layout_ == Layout::PLANAR) return m.fill([&](int k) { return entry(k, slot, block); });
    if (layout_ == Layout::COORDINATES) {
      const Reals x = coordinates(m.size());
      return expand(m, [&](int a) { return Complex{x.get(a * slots_ + slot, block), Vec{}}; });
    }
    m.clear();
    m.add_diagonal(entry(0, slot, block));
  }

  template <int N> LQFLOW_OUTLINE void set(const Matrix<N>& m, Block block, Index slot = 0) const {
    if (layout_ == Layout::ROWS) {
      scatter(places<Real>(m.count(), block, slot), block.lanes, m);
    } else if (layout_ == Layout::PLANAR) {
      const int count = m.count();
      LQFLOW_UNROLL for (int k = 0; k < count; k++) set_entry(k, slot, block, m[k]);
    } else if (layout_ == Layout::COORDINATES) {
      const Reals x = coordinates(m.size());
      const auto z = overlaps(m);
      const int count = generator_count(m.size());
      LQFLOW_UNROLL for (int a = 0; a < count; a++) {
        x.set(a * slots_ + slot, block, z[a].re);
      }
    } else {
      set_entry(0, slot, block, trace(m));
    }
  }

  template <int N> void get_gradient(Matrix<N>& m, Block block, Index slot = 0) const {
    get(m, block, slot);
    if (layout_ != Layout::COORDINATES) m.conjugate();
  }

  // Leaves m undefined.
  template <int N> void set_gradient(Matrix<N>& m, Block block, Index slot = 0) const {
    if (layout_ != Layout::COORDINATES) m.conjugate();
    set(m, block, slot);
  }

 private:
  [[nodiscard]] LQFLOW_INLINE Reals coordinates(int n) const {
    const Index rows = generator_count(n) * slots_;
    return {{data_, REAL, rows * links_}, rows, links_};
  }

  template <class T>
  [[nodiscard]] LQFLOW_INLINE Places<T> places(int count, Block block, Index slot) const {
    Places<T> found;
    for (int lane = 0; lane < LANES; lane++) {
      found[lane] = data_ + (block.link(lane) * slots_ + slot) * 2 * count;
    }
    return found;
  }

  [[nodiscard]] LQFLOW_INLINE Real* start(int k, Index slot, Block block) const {
    return data_ + 2 * ((k * slots_ + slot) * links_ + block.first);
  }

  [[nodiscard]] LQFLOW_INLINE Complex entry(int k, Index slot, Block block) const {
    const Real* from = start(k, slot, block);
    return block.lanes == LANES ? load_complex(from) : load_last(from, block.lanes);
  }

  LQFLOW_INLINE void set_entry(int k, Index slot, Block block, Complex z) const {
    Real* to = start(k, slot, block);
    block.lanes == LANES ? store_complex(to, z) : store_last(to, block.lanes, z.re, z.im);
  }

  LQFLOW_OUTLINE static Complex load_last(const Real* from, int lanes) {
    Complex z{};
    for (int lane = 0; lane < LANES; lane++) {
      const int at = 2 * std::min(lane, lanes - 1);
      z.re[lane] = from[at], z.im[lane] = from[at + 1];
    }
    return z;
  }

  LQFLOW_OUTLINE static void store_last(Real* to, int lanes, Vec re, Vec im) {
    for (int lane = 0; lane < lanes; lane++, to += 2) to[0] = re[lane], to[1] = im[lane];
  }

  Layout layout_;
  Index slots_, links_;
  Real* data_;
};

}  // namespace lqflow
