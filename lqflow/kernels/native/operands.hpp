// Checked views of a call's buffers, read and written one block of links at a time.
#pragma once

#include <algorithm>

#include "algebra.hpp"
#include "call.hpp"
#include "operator.hpp"
#include "transpose.hpp"

namespace lqflow {

constexpr Element REAL = DOUBLE ? Element::DOUBLE : Element::FLOAT;
constexpr Element COMPLEX = DOUBLE ? Element::COMPLEX_DOUBLE : Element::COMPLEX_FLOAT;
constexpr int LARGEST_N = 1024, LARGEST_OPERATOR_N = 12;

template <class T = Real> T* checked(Buffer buffer, Element element, Index count) {
  require(buffer.element == element, "an array has the wrong type");
  require(buffer.count == count, "an array has the wrong size");
  return static_cast<T*>(buffer.data);
}

// Consecutive links, or those in `rows`. In the last block, the lanes from `lanes` on repeat the
// last link.
struct Block {
  Index first : 56;  // so that a block is passed in two registers
  int lanes : 8;
  const std::int32_t* rows = nullptr;

  [[nodiscard]] Index link(int lane) const {
    return rows != nullptr ? rows[lane] : first + std::min(lane, lanes - 1);
  }
  [[nodiscard]] bool is_plain() const { return lanes == LANES && rows == nullptr; }

  LQFLOW_OUTLINE const std::int32_t* list(std::int32_t* links) const {
    for (int lane = 0; lane < LANES; lane++) links[lane] = static_cast<std::int32_t>(link(lane));
    return links;
  }
};

// The links that one thread takes at a time. No result depends on which thread does.
constexpr Index CHUNK = 128;
constexpr Index chunk_count(Index links) { return (links + CHUNK - 1) / CHUNK; }

template <class Work> LQFLOW_INLINE void for_blocks(Index first, Index last, Work work) {
  for (Index k = first; k < last; k += LANES) {
    work(Block{k, static_cast<int>(std::min<Index>(LANES, last - k))});
  }
}

// Calls work(own, block) for all links, on several threads, each with its own result of make().
// `products` is about the work for one link, in products of 3x3 matrices.
template <class Make, class Work>
void for_blocks(const Call& call, Index links, double products, Make make, Work work) {
  call.check_taken();
  const double nanoseconds = 30 * products * static_cast<double>(links) / LANES;
  call.share(chunk_count(links), nanoseconds, [&](Index chunk, const Call::Next& next) {
    auto own = make();
    do {
      const Index last = std::min((chunk + 1) * CHUNK, links);
      for_blocks(chunk * CHUNK, last, [&](Block block) { work(own, block); });
    } while (next(chunk));
  });
}

template <class Work> void for_blocks(const Call& call, Index links, double products, Work work) {
  for_blocks(
      call, links, products, [] { return 0; }, [&](int /*own*/, Block block) { work(block); });
}

// Lets a kernel change an array in its output, which XLA may have made the same buffer as the
// input.
inline void copy_unless_same(const Call& call, const Real* from, Real* to, Index count) {
  constexpr Index size = 1 << 16;
  call.check_taken();
  if (from == to) return;
  call.share((count + size - 1) / size, static_cast<double>(count),
             [&](Index k, const Call::Next& next) {
               do {
                 std::copy_n(from + k * size, std::min(size, count - k * size), to + k * size);
               } while (next(k));
             });
}

// Calls work(size), with a type that holds the matrix size N: n itself if it is tuned, and else 0.
template <class Work> void with_size_from_2(int n, Work work) {
  if (n == 2) return work(std::integral_constant<int, 2>());
  if (n == 3) return work(std::integral_constant<int, 3>());
  work(std::integral_constant<int, 0>());
}

template <class Work> void with_any_size(int n, Work work) {
  n == 1 ? work(std::integral_constant<int, 1>()) : with_size_from_2(n, work);
}

template <class Work> void with_tuned_size(int n, Work work) {
  require(n == 2 || n == 3, "the matrices must be of size 2 or 3");
  n == 2 ? work(std::integral_constant<int, 2>()) : work(std::integral_constant<int, 3>());
}

// Where a block's links begin, if they lie `stride` apart.
template <class T> LQFLOW_INLINE Places<T> places(T* start, Index stride, Block block) {
  Places<T> found;
  if (block.is_plain()) {
    T* place = start + block.first * stride;
    LQFLOW_UNROLL_ALL
    for (int lane = 0; lane < LANES; lane++) found[lane] = place + lane * stride;
  } else {
    const std::int32_t* rows = block.rows;
    std::array<std::int32_t, LANES> last_rows;
    if (rows == nullptr) rows = block.list(last_rows.data());
    LQFLOW_UNROLL_ALL
    for (int lane = 0; lane < LANES; lane++) found[lane] = start + rows[lane] * stride;
  }
  return found;
}

// A kernel reads many arrays in bursts, which the processor's own prefetcher does not follow.
constexpr Index AHEAD = LANES;

// For a smaller array, asking ahead costs more than it saves.
constexpr bool exceeds_cache(Index reals) { return reals > (1 << 20) / Index{sizeof(Real)}; }

template <bool Write, class T>
LQFLOW_INLINE void prefetch(const Places<T>& places, Index reals, Index distance) {
#pragma GCC unroll 16
  for (T* place : places) {
    // As a number, since the address may lie beyond the array.
    const auto start = reinterpret_cast<std::uintptr_t>(place) + distance * sizeof(Real);
    LQFLOW_UNROLL
    for (std::size_t k = 0; k < reals * sizeof(Real); k += 64) {
      __builtin_prefetch(reinterpret_cast<const void*>(start + k), Write, 2);
    }
  }
}

// Real numbers of shape (rows, links), or (rows, 1) if all links share them.
class Reals {
 public:
  Reals(Buffer buffer, Index rows, Index links, bool shareable = false)
      : shared_(shareable && buffer.count == rows),
        links_(links),
        data_(checked(buffer, REAL, checked_product({rows, shared_ ? 1 : links}))) {}

  Reals(Real* checked_data, Index links) : shared_(false), links_(links), data_(checked_data) {}

  [[nodiscard]] bool shared() const { return shared_; }
  [[nodiscard]] Real* row(Index k) const { return data_ + k * (shared_ ? 1 : links_); }

  [[nodiscard]] LQFLOW_INLINE Vec get(Index k, Block block) const {
    if (shared_) return splat(data_[k]);
    return block.is_plain() ? load(data_ + k * links_ + block.first) : get_each(k, block);
  }

  LQFLOW_INLINE void set(Index k, Block block, Vec v) const {
    block.is_plain() ? store(data_ + k * links_ + block.first, v) : set_each(k, block, v);
  }

 private:
  [[nodiscard]] LQFLOW_OUTLINE Vec get_each(Index k, Block block) const {
    Vec v{};
    for (int lane = 0; lane < LANES; lane++) v[lane] = row(k)[block.link(lane)];
    return v;
  }

  LQFLOW_OUTLINE void set_each(Index k, Block block, Vec v) const {
    for (int lane = 0; lane < block.lanes; lane++) row(k)[block.link(lane)] = v[lane];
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
        sums_(out_.shared() ? rows * chunk_count(links) : 0) {}

  // Call this once for each row and block.
  LQFLOW_INLINE void set(Index k, Block block, Vec v) {
    if (!out_.shared()) return out_.set(k, block, v);
    for (int lane = block.lanes; lane < LANES; lane++) v[lane] = 0;
    sums_[block.first / CHUNK * rows_ + k] += v;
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

// Real arrays of shape (links, G, G).
class Operators {
 public:
  Operators(Buffer buffer, Index g, Index links)
      : data_(checked(buffer, REAL, checked_product({links, g, g}))),
        large_(exceeds_cache(buffer.count)) {}

  template <int G> LQFLOW_OUTLINE void get(Operator<G>& m, Block block) const {
    const int count = m.size() * m.size();
    if (G > 0 && large_) prefetch<false>(places(data_, count, block), count, AHEAD * count);
    Vec* entries = m[0];
    gather(count, places<const Real>(data_, count, block), [&](int k, Vec v) { entries[k] = v; });
  }

  template <int G> LQFLOW_OUTLINE void set(const Operator<G>& m, Block block) const {
    const int count = m.size() * m.size();
    if (G > 0 && large_) prefetch<true>(places(data_, count, block), count, AHEAD * count);
    const Vec* entries = m[0];
    scatter(count, places(data_, count, block), [&](int k) { return entries[k]; });
  }

 private:
  Real* data_;
  bool large_;
};

// How an array holds `slots` matrices for each link, as in `layouts.Layout`.
enum class Layout : std::uint8_t {
  ROWS,         // (links, slots, n, n)
  STACKED,      // (slots, links, n, n), which is how planar arrays travel between kernels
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
      : layout_(layout), slots_(slots), links_(links), large_(exceeds_cache(2 * buffer.count)) {
    const bool real = layout == Layout::COORDINATES;
    const Index each = real ? generator_count(n) : layout == Layout::TRACES ? 1 : n * n;
    data_ = checked(buffer, real ? REAL : COMPLEX, checked_product({each, slots, links}));
    link_stride_ = 2 * each * (layout == Layout::ROWS ? slots : 1);
    slot_stride_ = 2 * each * (layout == Layout::ROWS ? 1 : links);
  }

  [[nodiscard]] bool in_algebra() const { return layout_ == Layout::COORDINATES; }

  [[nodiscard]] Real* at(Index link, Index slot) const {
    return data_ + link * link_stride_ + slot * slot_stride_;
  }

  template <int N> LQFLOW_OUTLINE void get(Matrix<N>& m, Block block, Index slot = 0) const {
    if (layout_ == Layout::COORDINATES) {
      const Reals x(data_, links_);
      return expand(m, [&](int a) { return Complex{x.get(a * slots_ + slot, block), Vec{}}; });
    }
    const auto from = places<const Real>(at(0, slot), link_stride_, block);
    if (large_) prefetch<false>(from, 2 * m.count(), AHEAD * link_stride_);
    if (layout_ != Layout::TRACES) return gather(m, from);
    Matrix<1> trace;
    gather(trace, from);
    m.clear();
    m.add_diagonal(trace[0]);
  }

  template <int N> LQFLOW_OUTLINE void set(const Matrix<N>& m, Block block, Index slot = 0) const {
    if (layout_ == Layout::COORDINATES) {
      const Reals x(data_, links_);
      const auto z = overlaps(m);
      const int count = generator_count(m.size());
      LQFLOW_UNROLL
      for (int a = 0; a < count; a++) x.set(a * slots_ + slot, block, z[a].re);
      return;
    }
    const auto to = places(at(0, slot), link_stride_, block);
    if (large_) prefetch<true>(to, 2 * m.count(), AHEAD * link_stride_);
    if (layout_ != Layout::TRACES) return scatter(to, m);
    Matrix<1> sum;
    sum[0] = trace(m);
    scatter(to, sum);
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
  Layout layout_;
  Index slots_, links_, link_stride_, slot_stride_;
  Real* data_;
  bool large_;
};

}  // namespace lqflow
