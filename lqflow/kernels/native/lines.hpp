// Links near a list of sites, and weighted sums of their products along paths.
#pragma once

#include "operands.hpp"

namespace lqflow {

// A link of one of the call's fields, by its place from a site.
struct Step {
  int field, direction;
  bool backward;
  int shifts;  // where its d entries of `Stencil::shifts` begin
};

// The lattice, the sites, and the distinct shifts along an axis by which links are reached.
struct Stencil {
  struct Shift {
    int axis, distance;
  };

  int n, dims;
  Index fields, count, links;  // the size of the batch, the sites listed, and all links
  std::vector<int> extents, strides, shifts;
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
  }

  [[nodiscard]] Real* field(Buffer buffer) const { return checked(buffer, COMPLEX, links * n * n); }

  Step step(Call& call, int field_count) {
    const Step found{call.number(0, field_count - 1), call.number(0, dims - 1), call.flag(),
                     static_cast<int>(shifts.size())};
    for (int axis = 0; axis < dims; axis++) {
      shifts.push_back(call.number(0, static_cast<Index>(distinct.size()) - 1));
      require(distinct[shifts.back()].axis == axis, "a shift is along the wrong axis");
    }
    return found;
  }

 private:
  [[nodiscard]] std::pair<int, int> range(const std::int32_t* values) const {
    int low = 0, high = 0;
    for (Index k = 0; k < count; k++) low = std::min(low, values[k]), high = std::max(high, values[k]);
    return {low, high};
  }
};

// Finds the links around the sites of one block.
class Neighbourhood {
 public:
  explicit Neighbourhood(const Stencil& stencil)
      : stencil_(stencil), parts_(stencil.distinct.size()) {}

  void move_to(Block block) {
    base_ = coordinate(0, block) * stencil_.strides[0];
    for (std::size_t k = 0; k < parts_.size(); k++) {
      const auto [axis, distance] = stencil_.distinct[k];
      const Ints x = coordinate(axis + 1, block) + distance;
      const int extent = stencil_.extents[axis];
      parts_[k] = (x < extent ? x : x - extent) * stencil_.strides[axis + 1];
    }
  }

  template <class T>
  LQFLOW_INLINE Places<T> places(T* field, const Step& step, int entries) const {
    Ints links = base_ + step.direction;
    const int* shifts = stencil_.shifts.data() + step.shifts;
    for (int axis = 0; axis < stencil_.dims; axis++) links += parts_[shifts[axis]];
    Places<T> found;
#pragma GCC unroll 16
    for (int lane = 0; lane < LANES; lane++) found[lane] = field + Index{links[lane]} * 2 * entries;
    return found;
  }

  template <int N>
  LQFLOW_OUTLINE void get(Matrix<N>& m, const Real* field, const Step& step) const {
    const Places<const Real> from = places(field, step, m.count());
    step.backward ? gather<true>(m, from) : gather(m, from);
  }

  template <bool Add, int N>
  LQFLOW_OUTLINE void put(const Matrix<N>& m, Real* field, const Step& step, int lanes) const {
    const Places<Real> to = places(field, step, m.count());
    lanes == LANES ? scatter<Add>(to, LANES, m) : scatter<Add>(to, lanes, m);
  }

 private:
  [[nodiscard]] Ints coordinate(int axis, Block block) const {
    const std::int32_t* row = stencil_.sites + axis * stencil_.count;
    if (block.lanes == LANES) return load<Ints>(row + block.first);
    Ints x{};
    for (int lane = 0; lane < LANES; lane++) x[lane] = row[block.link(lane)];
    return x;
  }

  const Stencil& stencil_;
  std::vector<Ints> parts_;
  Ints base_{};
};

// The distinct lines, each with the sums that it enters.
struct Lines {
  struct Term {
    int sum, weight;  // the weight -1 stands for a factor of one
  };
  struct Line {
    std::vector<Step> steps;
    std::vector<Term> terms;
  };

  int field_count, sum_count, weight_count;
  std::vector<Line> lines;
  std::size_t longest = 0;
  double products = 0;

  Lines(Call& call, Stencil& stencil)
      : field_count(call.number(1, 64)),
        sum_count(call.number(1)),
        weight_count(call.number(0)),
        lines(call.length()) {
    for (Line& line : lines) {
      line.steps.resize(call.length(1));
      for (Step& step : line.steps) step = stencil.step(call, field_count);
      line.terms.resize(call.length(1));
      for (Term& term : line.terms) {
        term = {call.number(0, sum_count - 1), call.number(-1, weight_count - 1)};
      }
      longest = std::max(longest, line.steps.size());
      products += static_cast<double>(line.steps.size()) * stencil.n * stencil.n * stencil.n / 27;
    }
  }
};

template <int N> class LineSums {
 public:
  Neighbourhood around;
  std::vector<Matrix<N>> sums;

  LineSums(const Stencil& stencil, const Lines& lines)
      : around(stencil),
        sums(lines.sum_count, Matrix<N>(stencil.n)),
        lines_(lines),
        factor_(stencil.n),
        partial_{factor_, factor_} {}

  void form(const std::vector<const Real*>& fields, const Reals& weights, Block block) {
    around.move_to(block);
    for (Matrix<N>& sum : sums) sum.clear();
    for (const auto& [steps, terms] : lines_.lines) {
      Matrix<N>*line = partial_.data(), *next = line + 1;
      around.get(*line, fields[steps[0].field], steps[0]);
      // The last product of a line with one plain term goes straight into its sum.
      const bool direct = steps.size() > 1 && terms.size() == 1 && terms[0].weight < 0;
      for (std::size_t k = 1; k < steps.size(); k++) {
        around.get(factor_, fields[steps[k].field], steps[k]);
        if (direct && k + 1 == steps.size()) {
          multiply<ADD>(sums[terms[0].sum], *line, factor_);
        } else {
          multiply(*next, *line, factor_);
          std::swap(line, next);
        }
      }
      if (direct) continue;
      for (const auto [sum, weight] : terms) {
        sums[sum].add(*line, weight < 0 ? splat(1) : weights.get(weight, block));
      }
    }
  }

 private:
  const Lines& lines_;
  Matrix<N> factor_;
  std::array<Matrix<N>, 2> partial_;
};

// Lets a kernel change a field in its output, which XLA may have made the same buffer as the input.
inline void copy_field(const Call& call, const Stencil& stencil, const Real* from, Real* to) {
  const Index each = Index{2} * stencil.n * stencil.n;
  if (from == to) return call.check_taken();
  for_chunks(call, stencil.links, 1, [&](Chunk chunk) {
    std::copy(from + chunk.first * each, from + chunk.last * each, to + chunk.first * each);
  });
}

}  // namespace lqflow
