// Finds the links around the sites of one block, and reads and writes them.
#pragma once

#include "images.hpp"

namespace lqflow {

using Arrays = std::vector<Real*>;

LQFLOW_INLINE Ints divided(Ints x, int divisor) {
  const bool power_of_two = (divisor & (divisor - 1)) == 0;
  return power_of_two ? x >> __builtin_ctz(divisor) : x / divisor;
}

class Neighbourhood {
 public:
  // A link, and the start of its array among the images.
  struct Read {
    const Complex* array;
    int link;
  };

  Neighbourhood(const Stencil& stencil, const Arrays& arrays, const InLanes& in_lanes)
      : stencil_(stencil),
        arrays_(arrays),
        in_lanes_(in_lanes),
        reals_(Index{2} * stencil.n * stencil.n),
        terms_(stencil.terms.size()),
        numbers_(stencil.links.size()),
        discarded_(reals_) {}

  // The block with the rows of its sites, if those are images of each other.
  LQFLOW_INLINE Block move_to(Block block) {
    lanes_ = block.lanes;
    if (!has_images()) {
      find_links(block);
      return block;
    }
    near_ = &in_lanes_.near[block.first / LANES * stencil_.links.size()];
    return {block.first, LANES, &in_lanes_.sites->items[block.first]};
  }

  // The link's number in its array, after a move to a block that has no images.
  [[nodiscard]] LQFLOW_INLINE std::uint32_t number(int link, int lane) const {
    return load<std::uint32_t>(reinterpret_cast<const std::uint32_t*>(&numbers_[link]) + lane);
  }

  [[nodiscard]] Ints numbers(int link) const { return numbers_[link]; }

  [[nodiscard]] bool has_images() const { return in_lanes_.sites != nullptr; }

  template <class T = const Real>
  [[nodiscard]] LQFLOW_INLINE Places<T> places(int link, const Arrays& arrays) const {
    T* start = arrays[stencil_.links[link].array];
    Places<T> found;
#pragma GCC unroll 16
    for (int lane = 0; lane < LANES; lane++) found[lane] = start + number(link, lane) * reals_;
    return found;
  }

  // As `places`, but the spare lanes of the last block lead nowhere.
  LQFLOW_INLINE Places<Real> targets(int link, const Arrays& arrays) {
    Places<Real> to = places<Real>(link, arrays);
    if (lanes_ == LANES) return to;
#pragma GCC unroll 16
    for (int lane = 1; lane < LANES; lane++)
      to[lane] = lane < lanes_ ? to[lane] : discarded_.data();
    return to;
  }

  // The next block's sites mostly go on as this one's do, so its links are asked for already.
  template <int N> LQFLOW_OUTLINE void gather_link(Matrix<N>& m, int link) const {
    const Places<const Real> from = places(link, arrays_);
    if (large_) prefetch<false>(from, 2 * m.count(), 2 * (from[LANES / 2] - from[0]));
    gather(m, from);
  }

  // Points to the entries of links among the images. Those whose lanes must be exchanged are
  // copied. After the links come the first `further` ones of the next block.
  LQFLOW_OUTLINE void find(const std::vector<Read>& reads, std::size_t further,
                           const Complex** found, Complex* copies) {
    const Index count = reals_ / 2;
    const std::uint32_t *near = near_, *next = near + stencil_.links.size();
    const Read* read = reads.data();
    const std::size_t total = reads.size();
    for (std::size_t k = 0; k < std::min(further, total); k++) {
      found[total + k] = read[k].array + next[read[k].link] / LANES * count;
    }
    // A branch on each link would often be guessed wrong, so those to exchange are marked first.
    for (std::size_t first = 0; first < total; first += 64) {
      std::uint64_t flipped = 0;
      for (std::size_t k = std::min(first + 64, total); k-- > first;) {
        const std::uint32_t place = near[read[k].link];
        found[k] = read[k].array + place / LANES * count;
        flipped = 2 * flipped + (place % LANES != 0 ? 1 : 0);
      }
      for (; flipped != 0; flipped &= flipped - 1, copies += count) {
        const std::size_t k = first + __builtin_ctzll(flipped);
        const int flips = static_cast<int>(near[read[k].link] % LANES);
        exchange_lanes(copies, std::exchange(found[k], copies), static_cast<int>(count), flips);
      }
    }
  }

  // The entries of a link that starts at the site: where they lie among images, or else in m.
  template <int N> LQFLOW_INLINE Complex* own_entries(Matrix<N>& m, int link) const {
    if (has_images()) return own_image(link);
    gather_link(m, link);
    return m.data();
  }

  template <int N> LQFLOW_OUTLINE void put_own(const Matrix<N>& m, int link) {
    if (!has_images()) return scatter(targets(link, arrays_), m);
    Complex* entries = own_image(link);
    const int count = m.count();
    LQFLOW_UNROLL
    for (int k = 0; k < count; k++) entries[k] = m[k];
  }

  // Adds the conjugate of a matrix to the link's place among the cotangents.
  template <int N>
  LQFLOW_INLINE void add_conjugate(const Complex* m, int link, const Arrays& arrays) {
    const int count = N > 0 ? N * N : stencil_.n * stencil_.n;
    if (!has_images()) return scatter_conjugate<N>(m, link, arrays);
    const auto [entries, flips] = among_images(link, in_lanes_.cotangents, count);
    add_conjugate_exchanged(entries, m, count, flips);
  }

 private:
  template <int N>
  LQFLOW_OUTLINE void scatter_conjugate(const Complex* m, int link, const Arrays& arrays) {
    const int count = N > 0 ? N * N : stencil_.n * stencil_.n;
    scatter_add(count, targets(link, arrays), [&](int k) { return conj(m[k]); });
  }

  [[nodiscard]] Complex* own_image(int link) const {
    const auto [entries, flips] = among_images(link, in_lanes_.values, stencil_.n * stencil_.n);
    require(flips == 0, "the link does not start at its site");
    return entries;
  }

  // All links are found beforehand, so that reading one need not wait for the vector units.
  LQFLOW_OUTLINE void find_links(Block block) {
    Ints* term = terms_.data();
    Ints own{};
    int known_axis = -1;
    for (const auto [axis, distance, divisor, stride] : stencil_.terms) {
      if (std::exchange(known_axis, axis) != axis) own = coordinate(axis, block);
      const int extent = stencil_.extents[axis];
      Ints x = own + distance;
      x = x < extent ? x : x - extent;
      *term++ = divided(x, divisor) * stride;
    }
    const int axes = stencil_.axes, *chosen = stencil_.terms_of_links.data();
    const Ints* terms = terms_.data();
    Ints* found = numbers_.data();
    for (const auto [array, constant] : stencil_.links) {
      Ints numbers = terms[chosen[0]] + constant;
      if (axes == 5) {  // four dimensions
        numbers += (terms[chosen[1]] + terms[chosen[2]]) + (terms[chosen[3]] + terms[chosen[4]]);
      } else {
        for (int axis = 1; axis < axes; axis++) numbers += terms[chosen[axis]];
      }
      *found++ = numbers, chosen += axes;
    }
  }

  // The link's block, and the bits in which its lanes differ from those of the sites.
  [[nodiscard]] LQFLOW_INLINE std::pair<Complex*, int> among_images(
      int link, const std::vector<Complex*>& arrays, int entries) const {
    const std::uint32_t place = near_[link];
    return {arrays[stencil_.links[link].array] + Index{place / LANES} * entries, place % LANES};
  }

  [[nodiscard]] LQFLOW_INLINE Ints coordinate(int axis, Block block) const {
    const std::int32_t* row = stencil_.sites + axis * stencil_.count;
    if (block.is_plain()) return load<Ints>(row + block.first);
    Ints x{};
    for (int lane = 0; lane < LANES; lane++) x[lane] = row[block.link(lane)];
    return x;
  }

  const Stencil& stencil_;
  const Arrays& arrays_;
  const InLanes& in_lanes_;
  Index reals_;
  const std::uint32_t* near_ = nullptr;
  std::vector<Ints> terms_, numbers_;
  std::vector<Real> discarded_;
  bool large_ = exceeds_cache(stencil_.reals());
  int lanes_ = 0;
};

// Fills in `near`.
void find_near(const Call& call, const Stencil& stencil, InLanes& in_lanes);

}  // namespace lqflow
