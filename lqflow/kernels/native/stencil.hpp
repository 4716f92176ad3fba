// The links near a list of sites.
#pragma once

#include "operands.hpp"

namespace lqflow {

// The sites, the arrays of matrices, and where in those the links near each site lie.
//
// A link's place in its array is a constant plus one term for each axis, of which the batch is the
// first: ((x + distance) % extent) / divisor · stride.
struct Stencil {
  struct Term {
    int axis, distance, divisor, stride;
  };
  struct Link {
    int array, constant;
  };

  int n, axes;
  Index count;
  const std::int32_t* sites;
  std::vector<int> extents;
  std::vector<Index> sizes;  // the number of matrices in each array
  std::vector<Term> terms;
  std::vector<Link> links;
  std::vector<int> terms_of_links;

  explicit Stencil(Call& call)
      : n(call.number(1, LARGEST_N)),
        axes(call.length(1)),
        count(call.number(1)),
        sites(checked<std::int32_t>(call.input(), Element::INT32, axes * count)),
        extents(axes) {
    for (int axis = 0; axis < axes; axis++) {
      extents[axis] = call.number(1, INT32_MAX / 2);
      require(all_below(sites + axis * count, extents[axis]), "a site lies outside the lattice");
    }
    sizes.resize(call.length(1));
    for (Index& size : sizes) size = call.number(1);
    std::vector<Index> reach;
    terms.resize(call.length(1));
    for (auto& [axis, distance, divisor, stride] : terms) {
      axis = call.number(0, axes - 1);
      distance = call.number(0, extents[axis] - 1);
      divisor = call.number(1);
      stride = call.number(0);
      reach.push_back(std::min<Index>(Index{(extents[axis] - 1) / divisor} * stride, INT32_MAX));
    }
    links.resize(call.length(1));
    terms_of_links.reserve(links.size() * axes);
    for (auto& [array, constant] : links) {
      array = call.number(0, static_cast<Index>(sizes.size()) - 1);
      Index furthest = constant = call.number(0);
      for (int axis = 0; axis < axes; axis++) {
        terms_of_links.push_back(call.number(0, static_cast<Index>(terms.size()) - 1));
        furthest += reach[terms_of_links.back()];
      }
      require(furthest < sizes[array], "a link lies outside its array");
    }
  }

  [[nodiscard]] Real* array(Buffer buffer, std::size_t k = 0) const {
    return checked(buffer, COMPLEX, sizes[k] * n * n);
  }

  [[nodiscard]] Index reals(std::size_t k = 0) const { return 2 * sizes[k] * n * n; }

  [[nodiscard]] int last_link() const { return static_cast<int>(links.size()) - 1; }

 private:
  [[nodiscard]] bool all_below(const std::int32_t* values, std::uint32_t limit) const {
    std::uint32_t largest = 0;
#pragma omp simd reduction(max : largest)
    for (Index k = 0; k < count; k++) largest = std::max<std::uint32_t>(largest, values[k]);
    return largest < limit;
  }
};

using Arrays = std::vector<Real*>;

// Finds the links around the sites of one block, and reads and writes them.
template <int N> class Neighbourhood {
 public:
  Neighbourhood(const Stencil& stencil, const Arrays& arrays)
      : stencil_(stencil),
        arrays_(arrays),
        terms_(stencil.terms.size()),
        numbers_(stencil.links.size()),
        link_(zero_matrix<N>(stencil.n)),
        discarded_(reals()) {}

  // All links are found beforehand, so that reading one need not wait for the vector units.
  LQFLOW_OUTLINE void move_to(Block block) {
    lanes_ = block.lanes;
    Ints* term = terms_.data();
    for (const auto [axis, distance, divisor, stride] : stencil_.terms) {
      const int extent = stencil_.extents[axis];
      Ints x = coordinate(axis, block) + distance;
      x = x < extent ? x : x - extent;
      const bool power_of_two = (divisor & (divisor - 1)) == 0;
      *term++ = (power_of_two ? x >> __builtin_ctz(divisor) : x / divisor) * stride;
    }
    const int axes = stencil_.axes, *own = stencil_.terms_of_links.data();
    const Ints* terms = terms_.data();
    Ints* found = numbers_.data();
    for (const auto [array, constant] : stencil_.links) {
      Ints numbers = terms[own[0]] + constant;
      if (axes == 5) {  // four dimensions
        numbers += (terms[own[1]] + terms[own[2]]) + (terms[own[3]] + terms[own[4]]);
      } else {
        for (int axis = 1; axis < axes; axis++) numbers += terms[own[axis]];
      }
      *found++ = numbers, own += axes;
    }
  }

  template <class T = const Real>
  [[nodiscard]] LQFLOW_INLINE Places<T> places(int link, const Arrays& arrays) const {
    T* start = arrays[stencil_.links[link].array];
    const auto* numbers = reinterpret_cast<const std::uint32_t*>(&numbers_[link]);
    Places<T> found;
#pragma GCC unroll 16
    for (int lane = 0; lane < LANES; lane++) {
      found[lane] = start + load<std::uint32_t>(numbers + lane) * reals();
    }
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

  LQFLOW_OUTLINE void get(Matrix<N>& m, int link) const { gather(m, sources(link)); }

  // c = link · b in the form F.
  template <int F> LQFLOW_OUTLINE void prepend(Matrix<N>& c, int link, const Matrix<N>& b) {
    if constexpr (N == 0 || !DOUBLE) {  // single entries would make too short loads
      get(link_, link);
      multiply<F>(c, link_, b);
    } else {
      const Places<const Real> from = sources(link);
      multiply_entries<F>(c, [&](int i, int j) { return gather_entry(from, i * N + j); }, b);
    }
  }

  // Adds the conjugate of m to the link's place in other arrays.
  LQFLOW_OUTLINE void add_conjugate(const Matrix<N>& m, int link, const Arrays& arrays) {
    scatter_add(m.count(), targets(link, arrays), [&](int k) { return conj(m[k]); });
  }

 private:
  [[nodiscard]] LQFLOW_INLINE Index reals() const { return Index{2} * link_.count(); }

  // The next block's sites mostly go on as this one's do, so its links are asked for already.
  [[nodiscard]] LQFLOW_INLINE Places<const Real> sources(int link) const {
    const Places<const Real> from = places(link, arrays_);
    if (large_) prefetch<false>(from, reals(), 2 * (from[LANES / 2] - from[0]));
    return from;
  }

  [[nodiscard]] Ints coordinate(int axis, Block block) const {
    const std::int32_t* row = stencil_.sites + axis * stencil_.count;
    if (block.lanes == LANES) return load<Ints>(row + block.first);
    Ints x{};
    for (int lane = 0; lane < LANES; lane++) x[lane] = row[block.link(lane)];
    return x;
  }

  const Stencil& stencil_;
  const Arrays& arrays_;
  std::vector<Ints> terms_, numbers_;
  Matrix<N> link_;
  std::vector<Real> discarded_;
  bool large_ = exceeds_cache(stencil_.reals());
  int lanes_ = 0;
};

}  // namespace lqflow
