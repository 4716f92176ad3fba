// The library's one entry point for XLA, and what Python asks before it registers that.
#include <map>
#include <string_view>

#include "call.hpp"
#include "xla/ffi/api/ffi.h"

#define LQFLOW_EXPORT extern "C" __attribute__((visibility("default")))

namespace lqflow {
namespace {

namespace ffi = xla::ffi;

Buffer buffer_of(const ffi::AnyBuffer& buffer) {
  const auto element = [&] {
    switch (buffer.element_type()) {
      case ffi::F32: return Element::FLOAT;
      case ffi::F64: return Element::DOUBLE;
      case ffi::C64: return Element::COMPLEX_FLOAT;
      case ffi::C128: return Element::COMPLEX_DOUBLE;
      case ffi::S32: return Element::INT32;
      default: return Element::OTHER;
    }
  };
  return {buffer.untyped_data(), element(), static_cast<std::int64_t>(buffer.element_count())};
}

ffi::Error run(ffi::ThreadPool pool, ffi::RemainingArgs arguments, ffi::RemainingRets results,
               std::string_view name, ffi::Span<const std::int32_t> plan, std::int32_t threads) {
  try {
    static const std::map<std::string_view, void (*)(Call&)> kernels = {
        {"line_sums", line_sums},
        {"line_sums_pullback", line_sums_pullback},
        {"put_links", put_links},
        {"reframe", reframe},
        {"add", add},
        {"matrix_product", matrix_product},
        {"exponential", exponential},
        {"exponential_pullback", exponential_pullback},
        {"gradient_flow", gradient_flow},
        {"unitarise", unitarise},
        {"loop_polynomial", loop_polynomial},
        {"loop_polynomial_pullback", loop_polynomial_pullback},
        {"smearing_step", smearing_step},
        {"smearing_step_pullback", smearing_step_pullback},
        {"link_jacobian", link_jacobian},
        {"link_jacobian_pullback", link_jacobian_pullback},
        {"spectral", spectral},
        {"spectral_pullback", spectral_pullback},
        {"circuit", circuit},
        {"haar", haar},
        {"heatbath", heatbath},
        {"hopping", hopping},
        {"to_lanes", to_lanes},
        {"from_lanes", from_lanes},
    };
    const auto kernel = kernels.find(name);
    require(kernel != kernels.end(), "there is no such kernel");
    std::vector<Buffer> inputs(arguments.size()), outputs(results.size());
    for (std::size_t k = 0; k < inputs.size(); k++) {
      const auto found = arguments.get<ffi::AnyBuffer>(k);
      require(found.has_value(), "an input is no array");
      inputs[k] = buffer_of(*found);
    }
    for (std::size_t k = 0; k < outputs.size(); k++) {
      auto found = results.get<ffi::AnyBuffer>(k);
      require(found.has_value(), "an output is no array");
      outputs[k] = buffer_of(**found);
    }
    Call call({inputs.data(), inputs.size()}, {outputs.data(), outputs.size()},
              {plan.begin(), plan.size()}, threads,
              [&](std::function<void()> task) { pool.Schedule(std::move(task)); });
    kernel->second(call);
    return ffi::Error::Success();
  } catch (const std::exception& error) {
    return ffi::Error::InvalidArgument("lqflow's kernel " + std::string(name) + ": " +
                                       error.what());
  }
}

}  // namespace

XLA_FFI_DEFINE_HANDLER(HANDLER, run,
                       ffi::Ffi::Bind()
                           .Ctx<ffi::ThreadPool>()
                           .RemainingArgs()
                           .RemainingRets()
                           .Attr<std::string_view>("kernel")
                           .Attr<ffi::Span<const std::int32_t>>("plan")
                           .Attr<std::int32_t>("threads"));

}  // namespace lqflow

LQFLOW_EXPORT XLA_FFI_Error* lqflow_kernel(XLA_FFI_CallFrame* frame) {
  return lqflow::HANDLER(frame);
}

// The digest of the sources that this library was built from.
LQFLOW_EXPORT const char* lqflow_sources() { return LQFLOW_SOURCES; }

// The widest vectors, in bytes, that this processor and its operating system can use.
LQFLOW_EXPORT int lqflow_vector_bytes() {
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    const bool wide = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                      __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw");
    return wide ? 64 : 32;
  }
#endif
  return 16;
}
