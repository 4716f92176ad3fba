// What a kernel is given: buffers, a plan and threads. It checks each as it takes it.
//
// Kernels know nothing of XLA. Only entry.cpp does.
#pragma once

#include <cstdint>
#include <functional>
#include <stdexcept>
#include <string>
#include <vector>

namespace lqflow {

enum class Element : std::uint8_t { FLOAT, DOUBLE, COMPLEX_FLOAT, COMPLEX_DOUBLE, INT32, OTHER };

struct Buffer {
  void* data;
  Element element;
  std::int64_t count;
};

[[noreturn]] void refuse(const char* what);

inline void require(bool condition, const char* what) {
  if (!condition) refuse(what);
}

// Sizes come from outside, so their products must not wrap round.
inline std::int64_t checked_product(std::initializer_list<std::int64_t> factors) {
  std::int64_t total = 1;
  for (const std::int64_t factor : factors) {
    require(!__builtin_mul_overflow(total, factor, &total), "a size is too large");
  }
  return total;
}

// A list that is read from its front.
template <class T> class Queue {
 public:
  Queue(const T* first, std::size_t count) : next_(first), end_(first + count) {}

  const T& take(const char* missing) {
    require(next_ != end_, missing);
    return *next_++;
  }
  [[nodiscard]] std::size_t left() const { return end_ - next_; }

 private:
  const T *next_, *end_;
};

class Call {
 public:
  using Schedule = std::function<void(std::function<void()>)>;

  Call(Queue<Buffer> inputs, Queue<Buffer> outputs, Queue<std::int32_t> plan, int threads,
       Schedule schedule)
      : inputs_(inputs),
        outputs_(outputs),
        plan_(plan),
        threads_(threads),
        schedule_(std::move(schedule)) {}

  Buffer input() { return inputs_.take("an input is missing"); }
  Buffer output() { return outputs_.take("an output is missing"); }

  // The next number of the plan, which must lie from `low` to `high`.
  int number(std::int64_t low, std::int64_t high = INT32_MAX) {
    const int found = plan_.take("the plan is too short");
    require(low <= found && found <= high, "a number of the plan is out of range");
    return found;
  }
  bool flag() { return number(0, 1) == 1; }
  // The length of a list that follows in the plan.
  int length(int least = 0) { return number(least, static_cast<std::int64_t>(plan_.left())); }

  // Call this when all is taken, and before anything is written.
  void check_taken() const {
    require(inputs_.left() + outputs_.left() + plan_.left() == 0, "there are too many arguments");
  }

  // Shares out the tasks 0 to count - 1. Each thread runs work(task, next), where next(task) gives
  // it another while there are any. Idle cores join in if `nanoseconds`, a guess of the time for
  // all, is worth waking them.
  using Next = std::function<bool(std::int64_t&)>;
  using Work = std::function<void(std::int64_t, const Next&)>;
  [[nodiscard]] std::int64_t helpers(std::int64_t count, double nanoseconds) const;
  void share(std::int64_t count, double nanoseconds, const Work& work) const;

 private:
  Queue<Buffer> inputs_, outputs_;
  Queue<std::int32_t> plan_;
  int threads_;
  Schedule schedule_;
};

// A pullback turns JAX's cotangents of a kernel's outputs into those of its inputs.
void line_sums(Call& call);
void line_sums_pullback(Call& call);
void put_links(Call& call);
void reframe(Call& call);
void add(Call& call);
void matrix_product(Call& call);
void exponential(Call& call);
void exponential_pullback(Call& call);
void gradient_flow(Call& call);
void unitarise(Call& call);
void loop_polynomial(Call& call);
void loop_polynomial_pullback(Call& call);
void smearing_step(Call& call);
void smearing_step_pullback(Call& call);
void link_jacobian(Call& call);
void link_jacobian_pullback(Call& call);
void spectral(Call& call);
void spectral_pullback(Call& call);
void circuit(Call& call);
void haar(Call& call);
void heatbath(Call& call);
void hopping(Call& call);
void to_lanes(Call& call);
void from_lanes(Call& call);

}  // namespace lqflow
