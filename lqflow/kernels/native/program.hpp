// The programs of program.py, which form sums of lines or their pullback, and what runs them.
#pragma once

#include "neighbourhood.hpp"

namespace lqflow {

// `form` says which of a and b are taken as adjoints, and whether the result is added to.
enum class Code : std::uint8_t {
  READ,            // result = link `index`
  MULTIPLY,        // result = a b, and if it is scaled, times the weight `index`
  SCALE,           // result = a times the weight `index`, or times 1 for -1
  CLEAR,           // result = 0
  WRITE_SUM,       // sum `index` = a
  READ_COTANGENT,  // result = the gradient of sum `index`
  WRITE_WEIGHT,    // the gradient of weight `index` = Re tr(a† b)
  ADD_TO_LINK,     // add the gradient a to the cotangent of link `index`
};

struct Instruction {
  Code code;
  int form, result, a, b, index;
};

struct Program {
  int sum_count, weight_count, slot_count;
  std::vector<Instruction> instructions;

  Program(Call& call, const Stencil& stencil, Code last_code)
      : sum_count(call.number(1)),
        weight_count(call.number(0)),
        slot_count(call.length(1)),
        instructions(call.length()) {
    for (auto& [code, form, result, a, b, index] : instructions) {
      code = static_cast<Code>(call.number(0, static_cast<int>(last_code)));
      form = call.number(0, LEFT_DAGGER | RIGHT_DAGGER | ADD | SCALED);
      for (int* slot : {&result, &a, &b}) *slot = call.number(0, slot_count - 1);
      const bool is_scaled = (form & SCALED) != 0;
      require(!is_scaled || code == Code::MULTIPLY, "a form is unknown");
      if (code == Code::SCALE || code == Code::WRITE_WEIGHT || is_scaled) {
        index = call.number(code == Code::SCALE ? -1 : 0, weight_count - 1);
      } else if (code == Code::WRITE_SUM || code == Code::READ_COTANGENT) {
        index = call.number(0, sum_count - 1);
      } else {
        index = call.number(0, stencil.last_link());
      }
    }
  }

  // About the work for one site, in products of 3x3 matrices.
  [[nodiscard]] double products(int n) const {
    return static_cast<double>(instructions.size()) * n * n * n / 27;
  }
};

// Runs a program on one block of sites at a time.
template <int N> class Machine {
 public:
  Neighbourhood around;

  LQFLOW_OUTLINE Machine(const Stencil& stencil, const Program& program, const Arrays& arrays,
                         const InLanes& in_lanes, const Reals& weights)
      : around(stencil, arrays, in_lanes),
        products_(around.has_images() && exceeds_cache(stencil.reals())
                      ? table<true>(Indices<16>())
                      : table<false>(Indices<16>())),
        weights_(weights),
        slots_(program.slot_count, zero_matrix<N>(stencil.n)),
        values_(program.slot_count + program.instructions.size() + LEAD + 2, slots_[0].data()) {
    // Among images a link stays where it is, and so a slot stands for the value last put in it.
    std::vector<const Complex**> held(slots_.size());
    const auto hold_own = [&](int slot) { *(held[slot] = &values_[slot]) = slots_[slot].data(); };
    for (int slot = 0; slot < program.slot_count; slot++) hold_own(slot);
    std::size_t asked = LEAD;
    steps_.reserve(program.instructions.size());
    for (const Instruction& each : program.instructions) {
      if (each.code == Code::READ && around.has_images()) {
        held[each.result] = &values_[slots_.size() + links_.size()];
        links_.push_back({in_lanes.values[stencil.links[each.index].array], each.index});
        continue;
      }
      steps_.push_back({each, slots_[each.result].data(), held[each.a], held[each.b],
                        &values_[slots_.size() + asked], each.code == Code::SCALE ? 1 : 0});
      if (each.code == Code::MULTIPLY) asked = std::min(asked + 2, links_.size() + LEAD);
      if (each.code < Code::WRITE_SUM || each.code == Code::READ_COTANGENT) hold_own(each.result);
    }
    for (std::size_t k = steps_.size(); k > 1; k--) {
      if (steps_[k - 2].continues_with(steps_[k - 1])) steps_[k - 2].terms += steps_[k - 1].terms;
    }
    exchanged_.resize(links_.size() * stencil.n * stencil.n);
  }

  // Calls transfer(instruction, result, the entries of a, those of b) for the codes from WRITE_SUM
  // on. `around` must have moved to the block.
  template <class Transfer> LQFLOW_INLINE void run(Block block, Transfer transfer) {
    if (!links_.empty()) around.find(links_, LEAD + 2, &values_[slots_.size()], exchanged_.data());
    for (const Step *step = steps_.data(), *end = step + steps_.size(); step != end; step++) {
      const Instruction& each = step->instruction;
      if (each.code == Code::MULTIPLY) {
        multiply(*step, block);
      } else if (each.code == Code::READ) {
        around.gather_link(slots_[each.result], each.index);
      } else if (each.code < Code::WRITE_SUM) {
        combine(step, block);
        step += std::max(step->terms - 1, 0);
      } else {
        transfer(each, slots_[each.result], *step->a, *step->b);
      }
    }
  }

  // The slot, with a copy of any link that it stands for.
  LQFLOW_INLINE Matrix<N>& in_slot(int slot, const Complex* value) {
    Matrix<N>& m = slots_[slot];
    if (value != m.data()) m.fill([&](int k) { return value[k]; });
    return m;
  }

 private:
  static constexpr std::size_t LEAD = 6;  // a product asks for links that are read so much later
  static constexpr int LONGEST_RUN = 12;

  struct Step {
    Instruction instruction;
    Complex* result;
    const Complex *const *a, *const *b;
    Ahead ahead;
    int terms;  // in the run of SCALE that begins here

    [[nodiscard]] bool continues_with(const Step& next) const {
      const int form = (instruction.form & LEFT_DAGGER) | ADD;
      return instruction.code == Code::SCALE && next.instruction.code == Code::SCALE &&
             next.result == result && next.instruction.form == form && next.terms < LONGEST_RUN;
    }
  };

  LQFLOW_INLINE void multiply(const Step& step, Block block) const {
    const int form = step.instruction.form;
    const Vec scale = form & SCALED ? weights_.get(step.instruction.index, block) : Vec{};
    if constexpr (N > 0) {
      products_[form](step.result, *step.a, *step.b, scale, step.ahead);
    } else {
      multiply_any(step.result, *step.a, *step.b, scale, slots_[0].size(), form, step.ahead);
    }
  }

  // CLEAR, or a run of SCALE into one result. As much of that as fits stays in registers.
  LQFLOW_OUTLINE void combine(const Step* first, Block block) {
    constexpr int width = N == 0 ? 1 : 2 * N * N < REGISTERS ? N * N : N;
    const int n = slots_[0].size(), terms = first->terms;
    const bool adds = (first->instruction.form & ADD) != 0;
    const bool adjoint = (first->instruction.form & LEFT_DAGGER) != 0;
    std::array<Vec, LONGEST_RUN> weights;
    std::array<const Complex*, LONGEST_RUN> factors;
    for (int t = 0; t < terms; t++) {
      const int index = first[t].instruction.index;
      weights[t] = index < 0 ? splat(1) : weights_.get(index, block);
      factors[t] = *first[t].a;
    }
    Complex* result = first->result;
    LQFLOW_UNROLL_N
    for (int start = 0; start < n * n; start += width) {
      std::array<Complex, width> sums;
      const auto for_entries = [&](auto work) __attribute__((always_inline)) {
        LQFLOW_UNROLL
        for (int k = 0; k < width; k++) work(sums[k], start + k);
      };
      for_entries([&](Complex& sum, int /*k*/) { sum = Complex{}; });
      if (adds) for_entries([&](Complex& sum, int k) { sum = result[k]; });
      for (int t = 0; t < terms && adjoint; t++) {
        for_entries(
            [&](Complex& sum, int k) { sum += conj(factors[t][k % n * n + k / n]) * weights[t]; });
      }
      for (int t = 0; t < terms && !adjoint; t++) {
        for_entries([&](Complex& sum, int k) { sum += factors[t][k] * weights[t]; });
      }
      for_entries([&](const Complex& sum, int k) { result[k] = sum; });
    }
  }

  // By form. Asking ahead pays only for a field that does not fit the cache.
  using Product = void (*)(Complex*, const Complex*, const Complex*, Vec, Ahead);

  template <bool LooksAhead, int... F>
  static const Product* table(std::integer_sequence<int, F...> /*forms*/) {
    static constexpr std::array<Product, sizeof...(F)> by_form{
        &multiply_tuned<F, std::max(N, 1), LooksAhead>...};
    return by_form.data();
  }

  const Product* products_;
  const Reals& weights_;
  std::vector<Matrix<N>> slots_;
  std::vector<const Complex*> values_;  // the entries of each slot, and then of each of `links_`
  std::vector<Neighbourhood::Read> links_;  // those that are read among images
  std::vector<Complex> exchanged_;
  std::vector<Step> steps_;
};

}  // namespace lqflow
