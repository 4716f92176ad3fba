#include "lines.hpp"

namespace lqflow {
namespace {

std::vector<const Real*> take_fields(Call& call, const Stencil& stencil, const Lines& lines) {
  std::vector<const Real*> fields(lines.field_count);
  for (const Real*& field : fields) field = stencil.field(call.input());
  return fields;
}

// Goes back along one line at a time, and adds each link's share to its field's cotangent.
template <int N> class LinePullback {
 public:
  Neighbourhood around;

  LinePullback(const Stencil& stencil, const Lines& lines)
      : around(stencil),
        factors_(lines.longest, Matrix<N>(stencil.n)),
        heads_(factors_),
        share_(stencil.n),
        spare_(stencil.n) {}

  // Reads the factors, and forms the products of the first two, three and so on but all.
  void read(const std::vector<Step>& steps, const std::vector<const Real*>& fields) {
    for (std::size_t k = 0; k < steps.size(); k++) {
      around.get(factors_[k], fields[steps[k].field], steps[k]);
      if (k > 0 && k + 1 < steps.size()) multiply(heads_[k], head(k - 1), factors_[k]);
    }
  }

  const Matrix<N>& whole(std::size_t last) {
    if (last > 0) multiply(heads_[last], head(last - 1), factors_[last]);
    return head(last);
  }

  // `gradient` is that of the line, and is used up.
  void pull(const std::vector<Step>& steps, Matrix<N>& gradient, const std::vector<Real*>& out,
            int lanes) {
    Matrix<N>*rest = &gradient, *next = &spare_;
    for (std::size_t k = steps.size() - 1; k > 0; k--) {
      multiply<LEFT_DAGGER>(share_, head(k - 1), *rest);
      add(share_, steps[k], out, lanes);
      multiply<RIGHT_DAGGER>(*next, *rest, factors_[k]);
      std::swap(rest, next);
    }
    add(*rest, steps[0], out, lanes);
  }

 private:
  const Matrix<N>& head(std::size_t k) const { return k == 0 ? factors_[0] : heads_[k]; }

  // The cotangent is the conjugate of the gradient, or for an adjoint link its transpose.
  void add(Matrix<N>& gradient, const Step& step, const std::vector<Real*>& out, int lanes) const {
    if (out[step.field] == nullptr) return;
    step.backward ? gradient.transpose() : gradient.conjugate();
    around.put<true>(gradient, out[step.field], step, lanes);
  }

  std::vector<Matrix<N>> factors_, heads_;
  Matrix<N> share_, spare_;
};

}  // namespace

// sites, fields..., weights -> sums
void line_sums(Call& call) {
  Stencil stencil(call);
  const Lines lines(call, stencil);
  const std::vector<const Real*> fields = take_fields(call, stencil, lines);
  const Reals weights(call.input(), lines.weight_count, stencil.count, true);
  const Matrices out(call.output(), layout_of(call), stencil.n, lines.sum_count, stencil.count);
  with_any_size(stencil.n, [&](auto size) {
    for_chunks(call, stencil.count, lines.products, [&](Chunk chunk) {
      LineSums<size> work(stencil, lines);
      chunk.for_blocks([&](Block block) {
        work.form(fields, weights, block);
        for (int k = 0; k < lines.sum_count; k++) out.set(work.sums[k], block, k);
      });
    });
  });
}

// sites, fields..., weights, cotangent -> the cotangents that the plan asks for
//
// Lines of different sites add to the same links, so this runs on one thread.
void line_sums_pullback(Call& call) {
  Stencil stencil(call);
  const Lines lines(call, stencil);
  const int n = stencil.n;
  const std::vector<const Real*> fields = take_fields(call, stencil, lines);
  const Reals weights(call.input(), lines.weight_count, stencil.count, true);
  const Matrices cotangent(call.input(), layout_of(call), n, lines.sum_count, stencil.count);
  std::vector<Real*> by_field(fields.size());
  for (Real*& out : by_field) out = call.flag() ? stencil.field(call.output()) : nullptr;
  const bool weighted = call.flag();
  const int rows = weighted ? lines.weight_count : 0;
  RealsGradient by_weight(weighted ? call.output() : Buffer{nullptr, REAL, 0}, rows, stencil.count);
  call.check_taken();

  bool linked = false;
  for (Real* out : by_field) {
    if (out != nullptr) std::fill_n(out, stencil.links * 2 * n * n, 0), linked = true;
  }
  with_any_size(n, [&](auto size) {
    LinePullback<size> work(stencil, lines);
    Matrix<size> of_line(n);
    std::vector<Matrix<size>> of_sums(lines.sum_count, of_line);
    Chunk{0, stencil.count}.for_blocks([&](Block block) {
      work.around.move_to(block);
      for (int k = 0; k < lines.sum_count; k++) cotangent.get_gradient(of_sums[k], block, k);
      for (const auto& [steps, terms] : lines.lines) {
        if (weighted || steps.size() > 1) work.read(steps, fields);
        const Matrix<size>* line = weighted ? &work.whole(steps.size() - 1) : nullptr;
        of_line.clear();
        for (const auto [sum, weight] : terms) {
          of_line.add(of_sums[sum], weight < 0 ? splat(1) : weights.get(weight, block));
          if (weighted && weight >= 0) by_weight.set(weight, block, inner(of_sums[sum], *line));
        }
        if (linked) work.pull(steps, of_line, by_field, block.lanes);
      }
    });
  });
  by_weight.finish();
}

// sites, field, values -> the field with distinct links replaced by the values, or added to
void put_links(Call& call) {
  Stencil stencil(call);
  std::vector<Step> links(call.length(1));
  for (Step& link : links) link = stencil.step(call, 1);
  const bool add = call.flag();
  const auto slots = static_cast<int>(links.size());
  const Real* before = stencil.field(call.input());
  const Matrices values(call.input(), Layout::PLANAR, stencil.n, slots, stencil.count);
  Real* field = stencil.field(call.output());
  copy_field(call, stencil, before, field);
  with_any_size(stencil.n, [&](auto size) {
    for_chunks(call, stencil.count, slots, [&](Chunk chunk) {
      Neighbourhood around(stencil);
      Matrix<size> m(stencil.n);
      chunk.for_blocks([&](Block block) {
        around.move_to(block);
        for (int k = 0; k < slots; k++) {
          values.get(m, block, k);
          add ? around.put<true>(m, field, links[k], block.lanes)
              : around.put<false>(m, field, links[k], block.lanes);
        }
      });
    });
  });
}

}  // namespace lqflow
