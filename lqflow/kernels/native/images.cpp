#include "images.hpp"

#include "neighbourhood.hpp"

#if __has_include(<sys/mman.h>)
#include <sys/mman.h>
#endif

namespace lqflow {
namespace {

constexpr int MOST_HALVED = 8;
constexpr Index SPARE_NUMBERS = 8;  // as in images.py

template <int Flip> constexpr int flipped(int lane) { return lane ^ Flip; }

// Calls put(k, entry k with its lanes exchanged).
template <int Flip, class Put>
LQFLOW_INLINE void exchange(const Complex* from, int entries, int flips, Put put) {
  if constexpr (Flip < LANES) {
    if (flips != Flip) return exchange<Flip + 1>(from, entries, flips, put);
    LQFLOW_UNROLL_N
    for (int k = 0; k < entries; k++) {
      const Complex z = from[k];
      put(k, Complex{shuffle<flipped<Flip>>(z.re, z.re), shuffle<flipped<Flip>>(z.im, z.im)});
    }
  }
}

// Calls work(a matrix in lanes, where its matrices lie in the array, their reals).
template <class Entries, class T, class Work>
void for_each_matrix(const Call& call, int n, const Arrangement& array, Entries* in_lanes,
                     T* numbers, Work work) {
  with_any_size(n, [&](auto size) {
    const auto count = static_cast<Index>(array.rows->items.size());
    for_blocks(call, count, array.each * n * n / 9.0, [&](Block block) {
      const int entries = size > 0 ? size * size : n * n, reals = 2 * entries;
      block.rows = &array.rows->items[block.first];
      Places<T> matrices = places(numbers, array.by_row * reals, block);
      Entries* m = in_lanes + block.first / LANES * array.each * entries;
      for (int k = 0; k < array.each; k++, m += entries) {
        work(m, matrices, reals);
        for (T*& place : matrices) place += k + 1 < array.each ? array.by_link * reals : 0;
      }
    });
  });
}

// The bytes from the start of a buffer to the next place that is aligned for vectors. The first
// byte of the buffer is left free, to hold that count.
std::size_t skipped_bytes(const void* buffer) {
  return alignof(Complex) - reinterpret_cast<std::uintptr_t>(buffer) % alignof(Complex);
}

// A large array in ordinary pages would spend much of its time in page faults and in the TLB.
void ask_for_huge_pages([[maybe_unused]] char* start, [[maybe_unused]] std::size_t bytes) {
#ifdef MADV_HUGEPAGE
  constexpr std::size_t huge = 1 << 21;
  const std::size_t skipped = -reinterpret_cast<std::uintptr_t>(start) % huge;
  if (bytes >= 4 * huge) madvise(start + skipped, (bytes - skipped) / huge * huge, MADV_HUGEPAGE);
#endif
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
  std::vector<std::pair<int, int>> axes(call.length());
  if (axes.empty()) return;
  Index volume = 1, of_stencil = 1;
  int halved = 0, all_labels = 0;
  for (auto& [extent, label] : axes) {
    extent = call.number(1);
    label = call.number(0, extent % 2 == 0 ? (1 << MOST_HALVED) - 1 : 0);
    halved += label != 0 ? 1 : 0;
    all_labels |= label;
    volume = checked_product({volume, extent});
  }
  for (const int extent : extents_) of_stencil = checked_product({of_stencil, extent});
  require(volume == of_stencil && stencil.sizes[0] % volume == 0, "there is no field");
  require(all_labels >> halved == 0, "a label is too large");
  std::vector<std::int32_t> places(volume);
  std::int32_t* found = places.data();
  Index known = 1;
  int stride = 1 << halved;
  std::reverse(axes.begin(), axes.end());
  for (const auto& [extent, label] : axes) {
    const int half = label != 0 ? extent / 2 : extent;
    for (int x = extent - 1; x > 0; x--) {
      const int start = x % half * stride, flips = x < half ? 0 : label;
#pragma omp simd
      for (Index k = 0; k < known; k++) found[x * known + k] = (found[k] + start) ^ flips;
    }
    known *= extent;
    stride *= half;
  }
  all_sites_ = Order(std::move(places));
}

Order Images::of_sites(const Stencil& stencil) const {
  if (!any()) return {};
  require(stencil.extents == extents_, "the lattices differ");
  std::vector<std::int32_t> places(stencil.count), blocks(all_sites_.places.size() / LANES + 1);
  for (int axis = 0; axis < stencil.axes; axis++) {
    const std::int32_t* x = stencil.sites + axis * stencil.count;
#pragma omp simd
    for (Index k = 0; k < stencil.count; k++) places[k] = places[k] * extents_[axis] + x[k];
  }
  for (std::int32_t& place : places) blocks[(place = all_sites_.places[place]) / LANES] = 1;
  // The blocks keep the order that they have in the field.
  std::int32_t before = 0;
  for (std::int32_t& block : blocks) before += std::exchange(block, before);
  for (std::int32_t& place : places) place = blocks[place / LANES] * LANES + place % LANES;
  return Order(std::move(places));
}

std::vector<Arrangement> Images::of_arrays(const Stencil& stencil, const Order& sites) const {
  std::vector<Arrangement> found;
  for (std::size_t array = 0; any() && array < stencil.sizes.size(); array++) {
    const Order& rows = array == 0 ? all_sites_ : sites;
    const auto count = static_cast<Index>(rows.places.size());
    require(stencil.sizes[array] % count == 0, "an array has no row for each site");
    // A field has its links last, and other arrays have them first.
    const auto each = static_cast<int>(stencil.sizes[array] / count);
    found.push_back({&rows, each, array == 0 ? each : 1, array == 0 ? 1 : count});
  }
  return found;
}

Space Space::empty(Buffer buffer, Index numbers) {
  char* start = checked<char>(buffer, COMPLEX, numbers + SPARE_NUMBERS);
  ask_for_huge_pages(start, numbers * 2 * sizeof(Real));
  const std::size_t skipped = skipped_bytes(start);
  *start = static_cast<char>(skipped);
  return Space(reinterpret_cast<Complex*>(start + skipped));
}

Space Space::filled(Buffer buffer, Index numbers, std::vector<Complex>& for_a_copy) {
  char* start = checked<char>(buffer, COMPLEX, numbers + SPARE_NUMBERS);
  const std::size_t skipped = static_cast<unsigned char>(*start);
  if (skipped == skipped_bytes(start)) return Space(reinterpret_cast<Complex*>(start + skipped));
  // XLA has moved the buffer, and its vectors are no longer aligned.
  require(skipped <= alignof(Complex), "no kernel has filled this space");
  for_a_copy.resize(numbers / LANES);
  std::memcpy(static_cast<void*>(for_a_copy.data()), start + skipped,
              for_a_copy.size() * sizeof(Complex));
  return Space(for_a_copy.data());
}

void into_lanes(const Call& call, int n, const Arrangement& array, const Real* from, Complex* to) {
  for_each_matrix(call, n, array, to, from, [](Complex* m, const auto& matrices, int reals) {
    gather(reals, matrices, [&](int k, Vec v) { (k % 2 == 0 ? m[k / 2].re : m[k / 2].im) = v; });
  });
}

void out_of_lanes(const Call& call, int n, const Arrangement& array, const Complex* from,
                  Real* to) {
  for_each_matrix(call, n, array, from, to, [](const Complex* m, const auto& matrices, int reals) {
    scatter(reals, matrices, [&](int k) { return k % 2 == 0 ? m[k / 2].re : m[k / 2].im; });
  });
}

// The site in the first lane stands for its block, so LANES blocks go together.
void find_near(const Call& call, const Stencil& stencil, InLanes& in_lanes) {
  const std::size_t links = stencil.links.size();
  const Index blocks = stencil.count / LANES;
  in_lanes.near.resize((blocks + LANES) * links);
  std::vector<int> slots;
  for (const auto [array, constant] : stencil.links) {
    slots.push_back(static_cast<int>(constant / in_lanes.arrays[array].by_link));
    require(slots.back() < in_lanes.arrays[array].each, "a link lies outside its array");
  }
  const Arrays unused;
  const InLanes none;
  const auto make = [&] { return Neighbourhood(stencil, unused, none); };
  for_blocks(call, blocks, static_cast<double>(links) / 8, make, [&](auto& around, Block block) {
    std::array<std::int32_t, LANES> firsts;
    for (int k = 0; k < LANES; k++) firsts[k] = in_lanes.sites->items[block.link(k) * LANES];
    around.move_to({0, LANES, firsts.data()});
    std::uint32_t* near = &in_lanes.near[block.first * links];
    Ints outside{};
    for (std::size_t link = 0; link < links; link++) {
      const auto [number, constant] = stencil.links[link];
      const Arrangement& array = in_lanes.arrays[number];
      const std::int32_t* places = array.rows->places.data();
      const Ints rows = divided(around.numbers(link) - constant, static_cast<int>(array.by_row));
      outside |= rows >= static_cast<int>(array.rows->places.size());
      const Ints safe_rows = rows & ~outside;
      Ints found;
      LQFLOW_UNROLL_ALL
      for (int k = 0; k < LANES; k++) found[k] = places[safe_rows[k]];
      const Ints lanes = found & (LANES - 1);
      found = (found - lanes) * array.each + slots[link] * LANES + lanes;
      LQFLOW_UNROLL_ALL
      for (int k = 0; k < LANES; k++) near[k * links + link] = found[k];
    }
    for (int k = 0; k < LANES; k++) require(outside[k] == 0, "a link lies outside its array");
  });
}

void exchange_lanes(Complex* to, const Complex* from, int entries, int flips) {
  exchange<1>(from, entries, flips, [&](int k, const Complex& z) { to[k] = z; });
}

void add_conjugate_exchanged(Complex* to, const Complex* from, int entries, int flips) {
  exchange<0>(from, entries, flips, [&](int k, const Complex& z) { to[k] += conj(z); });
}

}  // namespace lqflow
