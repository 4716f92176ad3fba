// The links near a list of sites.
#pragma once

#include "operands.hpp"

namespace lqflow {

// The lattice, the sites, and the links near each, which distinct shifts along the axes reach.
struct Stencil {
  struct Shift {
    int axis, distance;
  };

  int n, dims;
  Index fields, count, links;  // the size of the batch, the sites listed, and all links
  std::vector<int> extents, strides;
  std::vector<int> directions, shifts;  // for each link its direction, and d numbers in `distinct`
  std::vector<Shift> distinct;
  const std::int32_t* sites;

  explicit Stencil(Call& call)
      : n(call.number(1, LARGEST_N)),
        dims(call.length(1)),
        fields(call.number(1)),
        count(call.number(1)),
        links(dims),
        extents(dims),
        strides(dims + 1),
        sites(checked<std::int32_t>(call.input(), Element::INT32, (dims + 1) * count)) {
    for (int& extent : extents) extent = call.number(1, INT32_MAX / 2);
    for (int axis = dims; axis >= 0; axis--) {
      const Index extent = axis > 0 ? extents[axis - 1] : fields;
      strides[axis] = static_cast<int>(links);
      links *= extent;
      require(links <= INT32_MAX, "the fields hold 2^31 links or more");
      const auto [low, high] = range(sites + axis * count);
      require(low >= 0 && high < extent, "a site lies outside the lattice");
    }
    distinct.resize(call.length());
    for (Shift& shift : distinct) {
      shift.axis = call.number(0, dims - 1);
      shift.distance = call.number(0, extents[shift.axis] - 1);
    }
    directions.resize(call.length(1));
    for (int& direction : directions) {
      direction = call.number(0, dims - 1);
      for (int axis = 0; axis < dims; axis++) {
        shifts.push_back(call.number(0, static_cast<Index>(distinct.size()) - 1));
        require(distinct[shifts.back()].axis == axis, "a shift is along the wrong axis");
      }
    }
  }

  [[nodiscard]] Real* field(Buffer buffer) const { return checked(buffer, COMPLEX, links * n * n); }

  [[nodiscard]] int last_link() const { return static_cast<int>(directions.size()) - 1; }

 private:
  [[nodiscard]] std::pair<int, int> range(const std::int32_t* values) const {
    int low = 0, high = 0;
    for (Index k = 0; k < count; k++) low = std::min(low, values[k]), high = std::max(high, values[k]);
    return {low, high};
  }
};

// Finds the links around the sites of one block, and reads and writes them.
template <int N> class Neighbourhood {
 public:
  explicit Neighbourhood(const Stencil& stencil)
      : stencil_(stencil),
        parts_(stencil.distinct.size()),
        links_(stencil.directions.size()),
        link_(stencil.n),
        discarded_(reals()) {}

  LQFLOW_OUTLINE void move_to(Block block) {
    lanes_ = block.lanes;
    const Ints base = coordinate(0, block) * stencil_.strides[0];
    for (std::size_t k = 0; k < parts_.size(); k++) {
      const auto [axis, distance] = stencil_.distinct[k];
      const Ints x = coordinate(axis + 1, block) + distance;
      const int extent = stencil_.extents[axis];
      parts_[k] = (x < extent ? x : x - extent) * stencil_.strides[axis + 1];
    }
    const int dims = stencil_.dims;
    const int* shift = stencil_.shifts.data();
    Ints* link = links_.data();
    for (const int direction : stencil_.directions) {
      Ints sum = base + direction;
#pragma GCC unroll 4
      for (int axis = 0; axis < dims; axis++) sum += parts_[*shift++];
      *link++ = sum;
    }
  }

  template <class T> LQFLOW_INLINE Places<T> places(T* field, int link) const {
    const auto* links = reinterpret_cast<const std::uint32_t*>(&links_[link]);
    Places<T> found;
#pragma GCC unroll 16
    for (int lane = 0; lane < LANES; lane++) found[lane] = field + links[lane] * reals();
    return found;
  }

  // As `places`, but the spare lanes of the last block lead nowhere.
  LQFLOW_INLINE Places<Real> targets(Real* field, int link) {
    Places<Real> to = places(field, link);
#pragma GCC unroll 16
    for (int lane = 1; lane < LANES; lane++) to[lane] = lane < lanes_ ? to[lane] : discarded_.data();
    return to;
  }

  LQFLOW_OUTLINE void get(Matrix<N>& m, const Real* field, int link) const {
    gather(m, places(field, link));
  }

  // c = link · b in the form F.
  template <int F>
  LQFLOW_OUTLINE void prepend(Matrix<N>& c, const Real* field, int link, const Matrix<N>& b) {
    if constexpr (N == 0) {
      get(link_, field, link);
      multiply<F>(c, link_, b);
    } else {
      const Places<const Real> from = places(field, link);
      multiply_entries<F>(c, [&](int i, int j) { return gather_entry(from, i * N + j); }, b);
    }
  }

  LQFLOW_OUTLINE void add_conjugate(const Matrix<N>& m, Real* field, int link) {
    const auto entry = [&](int k) { return conj(m[k]); };
    if (lanes_ == LANES) return scatter_add(m.count(), places(field, link), entry);
    scatter_add(m.count(), targets(field, link), entry);
  }

 private:
  [[nodiscard]] LQFLOW_INLINE Index reals() const { return Index{2} * link_.count(); }

  [[nodiscard]] Ints coordinate(int axis, Block block) const {
    const std::int32_t* row = stencil_.sites + axis * stencil_.count;
    if (block.lanes == LANES) return load<Ints>(row + block.first);
    Ints x{};
    for (int lane = 0; lane < LANES; lane++) x[lane] = row[block.link(lane)];
    return x;
  }

  const Stencil& stencil_;
  std::vector<Ints> parts_, links_;
  Matrix<N> link_;
  std::vector<Real> discarded_;
  int lanes_ = 0;
};

// Lets a kernel change a field in its output, which XLA may have made the same buffer as the input.
inline void copy_field(const Call& call, const Stencil& stencil, const Real* from, Real* to) {
  const Index each = Index{2} * stencil.n * stencil.n;
  call.check_taken();
  if (from == to) return;
  constexpr Index size = 1 << 16;
  const Index count = stencil.links * each;
  call.share((count + size - 1) / size, static_cast<double>(count), [&](Index k, const Call::Next& next) {
    do {
      std::copy_n(from + k * size, std::min(size, count - k * size), to + k * size);
    } while (next(k));
  });
}

}  // namespace lqflow
