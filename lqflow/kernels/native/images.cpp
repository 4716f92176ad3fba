#include "images.hpp"

#include <memory>

namespace lqflow {
namespace {

constexpr int MOST_HALVED = 8;
constexpr Index SPARE_NUMBERS = 8;  // as in images.py

template <int Flip> constexpr int flipped(int lane) { return lane ^ Flip; }

template <int Flip> void exchange_from(Complex* to, const Complex* from, int entries, int flips) {
  if constexpr (Flip < LANES) {
    if (flips != Flip) return exchange_from<Flip + 1>(to, from, entries, flips);
    LQFLOW_UNROLL_N
    for (int k = 0; k < entries; k++) {
      const Complex z = from[k];
      to[k] = {shuffle<flipped<Flip>>(z.re, z.re), shuffle<flipped<Flip>>(z.im, z.im)};
    }
  }
}

// Calls work(the block's own entries, where its matrices lie in the array, their reals).
template <class Entries, class T, class Work>
void for_each_block(const Call& call, int n, const Order& order, Entries* blocks, T* array,
                    Work work) {
  with_any_size(n, [&](auto size) {
    const int entries = size > 0 ? size * size : n * n;
    const auto count = static_cast<Index>(order.items.size());
    for_blocks(call, count, entries / 9.0, [&](Block block) {
      const int reals = 2 * (size > 0 ? size * size : n * n);
      block.rows = &order.items[block.first];
      work(blocks + block.first / LANES * entries, places(array, reals, block), reals);
    });
  });
}

}  // namespace

Order::Order(std::vector<std::int32_t> place_of_each)
    : places(std::move(place_of_each)), items(places.size(), -1) {
  const auto count = static_cast<std::uint32_t>(places.size());
  require(count % LANES == 0, "the images of the sites do not fill the lanes");
  for (std::uint32_t item = 0; item < count; item++) {
    const auto place = static_cast<std::uint32_t>(places[item]);
    require(place < count && items[place] < 0, "the images of the sites do not fill the lanes");
    items[place] = static_cast<std::int32_t>(item);
  }
}

Images::Images(Call& call, const Stencil& stencil) : extents_(stencil.extents) {
  if (!call.flag()) return;
  std::vector<int> labels(stencil.axes);
  Index volume = 1;
  int halved = 0;
  for (int axis = 0; axis < stencil.axes; axis++) {
    labels[axis] = call.number(0, extents_[axis] % 2 == 0 ? (1 << MOST_HALVED) - 1 : 0);
    halved += labels[axis] != 0 ? 1 : 0;
    volume = checked_product({volume, extents_[axis]});
  }
  require(volume <= stencil.sizes[0] && stencil.sizes[0] % volume == 0, "there is no field");
  require(*std::max_element(labels.begin(), labels.end()) >> halved == 0, "a label is too large");
  site_places_.resize(volume);
  std::int32_t* found = site_places_.data();
  Index known = 1;
  for (int axis = stencil.axes - 1, stride = 1 << halved; axis >= 0; axis--) {
    const int half = labels[axis] != 0 ? extents_[axis] / 2 : extents_[axis];
    for (int x = extents_[axis] - 1; x > 0; x--) {
      const int start = x % half * stride, flips = x < half ? 0 : labels[axis];
#pragma omp simd
      for (Index k = 0; k < known; k++) found[x * known + k] = (found[k] + start) ^ flips;
    }
    known *= extents_[axis];
    stride *= half;
  }
}

Order Images::of_sites(const Stencil& stencil) const {
  if (!any()) return {};
  require(stencil.extents == extents_, "the lattices differ");
  std::vector<std::int32_t> places(stencil.count), blocks(site_places_.size() / LANES + 1);
  for (int axis = 0; axis < stencil.axes; axis++) {
    const std::int32_t* x = stencil.sites + axis * stencil.count;
#pragma omp simd
    for (Index k = 0; k < stencil.count; k++) places[k] = places[k] * extents_[axis] + x[k];
  }
  for (std::int32_t& place : places) blocks[(place = site_places_[place]) / LANES] = 1;
  // The blocks keep the order that they have in the field.
  std::int32_t before = 0;
  for (std::int32_t& block : blocks) before += std::exchange(block, before);
  for (std::int32_t& place : places) place = blocks[place / LANES] * LANES + place % LANES;
  return Order(std::move(places));
}

std::vector<Order> Images::of_arrays(const Stencil& stencil, const Order& sites) const {
  std::vector<Order> found;
  for (std::size_t array = 0; any() && array < stencil.sizes.size(); array++) {
    const std::vector<std::int32_t>& rows = array == 0 ? site_places_ : sites.places;
    const auto count = static_cast<Index>(rows.size());
    require(stencil.sizes[array] % count == 0, "an array has no row for each site");
    // A field has its links last and other arrays have them first. A block's links lie together.
    const auto each = static_cast<int>(stencil.sizes[array] / count);
    const Index by_row = array == 0 ? each : 1, by_link = array == 0 ? 1 : count;
    std::vector<std::int32_t> places(stencil.sizes[array]);
    for (Index row = 0; row < count; row++) {
      const int lane = rows[row] & (LANES - 1), first = (rows[row] - lane) * each + lane;
      for (int k = 0; k < each; k++) places[row * by_row + k * by_link] = first + k * LANES;
    }
    found.emplace_back(std::move(places));
  }
  return found;
}

Space::Space(Buffer buffer, Index numbers) {
  void* start = checked(buffer, COMPLEX, numbers + SPARE_NUMBERS);
  std::size_t bytes = (numbers + SPARE_NUMBERS) * 2 * sizeof(Real);
  next_ = static_cast<Complex*>(std::align(alignof(Complex), 0, start, bytes));
}

void into_lanes(const Call& call, int n, const Order& order, const Real* from, Complex* to) {
  for_each_block(call, n, order, to, from, [](Complex* m, const auto& matrices, int reals) {
    gather(reals, matrices, [&](int k, Vec v) { (k % 2 == 0 ? m[k / 2].re : m[k / 2].im) = v; });
  });
}

void out_of_lanes(const Call& call, int n, const Order& order, const Complex* from, Real* to) {
  for_each_block(call, n, order, from, to, [](const Complex* m, const auto& matrices, int reals) {
    scatter(reals, matrices, [&](int k) { return k % 2 == 0 ? m[k / 2].re : m[k / 2].im; });
  });
}

void exchange_lanes(Complex* to, const Complex* from, int entries, int flips) {
  exchange_from<1>(to, from, entries, flips);
}

}  // namespace lqflow
