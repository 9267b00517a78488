// The extension module `rectigauss._native`, with a submodule of kernels for each dtype.

#include "bindings/exact.h"
#include "bindings/sampled.h"

namespace bindings {

// An input that is not contiguous is copied. A result never is, as the copy would be lost.
template <class T>
void define(nb::module_ module) {
  const auto in = nb::arg();
  const auto out = nb::arg().noconvert();
  const auto function = out;
  const auto is_precise = nb::arg().noconvert().none();
  module.def("moments", moments<T>, in, function, in, in, in, out, out, out);
  module.def("unit_moments", unit_moments<T>, in, function, in, in, out, out);
  module.def("network", network<T>, in, function, in, in, in, out, is_precise);
  module.def("moments_gradient", moments_gradient<T>, in, function, in, in, in, in, out);
  module.def("network_gradient", network_gradient<T>, in, function, in, in, in, in, out,
             is_precise);
  module.def("validity", validity<T>, in, in, in, in, out);
  module.def("elementwise", elementwise<T>, in, in, out, in);
  module.def("outputs", outputs<T>, in, in, in, in, in, out);
  if constexpr (sizeof(T) == 8) {
    module.def("between", between, in, function, in, in, in, out);
    module.def("estimate", estimate, in, in, in, in, in, in, in, out);
    module.def("normal_scores", normal_step<&rg::Target::normal_scores>, in, in, out);
    module.def("normal_tails", normal_step<&rg::Target::normal_tails>, in, in, out);
    module.def("quadratic", quadratic, in, in, in, in, out);
  }
}

}  // namespace bindings

NB_MODULE(_native, module) {
  using namespace bindings;
  nb::list names;
  for (const auto& target : kTargets) names.append(target.name);
  module.attr("instruction_sets") = nb::tuple(names);
  module.def("instruction_set", [] { return chosen().name; });
  module.attr("compiler") = __VERSION__;
  define<float>(module.def_submodule("float32"));
  define<double>(module.def_submodule("float64"));
}
