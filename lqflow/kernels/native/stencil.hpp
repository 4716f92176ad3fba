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

}  // namespace lqflow
