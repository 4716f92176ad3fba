// A layout in which the lanes hold a site and its images under translations by half the lattice.
//
// Those translations form a group. So the links near the sites of one block are the links of other
// blocks, at most with their lanes exchanged, and a kernel can use them where they lie. That pays
// for a copy of the field if the kernel reads each link several times. images.py picks the group.
#pragma once

#include "stencil.hpp"

namespace lqflow {

// The place of an item is its block times LANES, plus its lane.
struct Order {
  std::vector<std::int32_t> places, items;  // each is the inverse of the other

  Order() = default;
  explicit Order(std::vector<std::int32_t> place_of_each);
};

// An array that holds `each` matrices for each of its `rows`. In lanes, those of a block of rows
// lie together. Otherwise these strides, counted in matrices, lead to the next row and to the next
// link.
struct Arrangement {
  const Order* rows;
  int each;
  Index by_row, by_link;
};

class Images {
 public:
  // The plan says whether there are any, and then has the extent and the label of each axis.
  Images(Call& call, const Stencil& stencil);

  [[nodiscard]] bool any() const { return !all_sites_.places.empty(); }

  // Of the stencil's list of sites, which must hold all the images of each.
  [[nodiscard]] Order of_sites(const Stencil& stencil) const;

  // Of each of the stencil's arrays: the field, and any with rows like `sites`.
  [[nodiscard]] std::vector<Arrangement> of_arrays(const Stencil& stencil,
                                                   const Order& sites) const;

 private:
  std::vector<int> extents_;
  Order all_sites_;
};

// Hands out the parts of a buffer that holds arrays in lanes.
class Space {
 public:
  // An output, to be filled.
  static Space empty(Buffer buffer, Index numbers);
  // An input that an earlier call has filled.
  static Space filled(Buffer buffer, Index numbers, std::vector<Complex>& for_a_copy);

  Complex* take(Index numbers) { return std::exchange(next_, next_ + numbers / LANES); }

 private:
  explicit Space(Complex* start) : next_(start) {}

  Complex* next_;
};

void into_lanes(const Call& call, int n, const Arrangement& array, const Real* from, Complex* to);
void out_of_lanes(const Call& call, int n, const Arrangement& array, const Complex* from, Real* to);

// Lane k of each entry of `to` is lane k ^ flips of `from`.
void exchange_lanes(Complex* to, const Complex* from, int entries, int flips);
void add_conjugate_exchanged(Complex* to, const Complex* from, int entries, int flips);

// The arrays of a stencil in this layout. Without `sites`, a kernel gathers from the arrays
// instead.
struct InLanes {
  const Order* sites = nullptr;
  std::vector<Arrangement> arrays;
  std::vector<Complex*> values, cotangents;
  std::vector<std::uint32_t> near;  // the place of each link of each block, and of spare ones
};

}  // namespace lqflow
