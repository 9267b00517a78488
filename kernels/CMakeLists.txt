cmake_minimum_required(VERSION 3.18...3.30)
project(rectigauss LANGUAGES NONE)

option(RECTIGAUSS_SANITIZE "Build with AddressSanitizer and UBSan" OFF)

# NVRTC compiles the CUDA driver on the user's device, so it ships as source.
install(FILES scalar.h tables.h normal.h units.h residual.h bivariate.h elementwise.h mixture.h
              mixture_closed.h rounding.h DESTINATION rectigauss/_kernels)
install(DIRECTORY cuda DESTINATION rectigauss/_kernels)

# Without the means to build the CPU kernels, the package is still whole on the portable core.
macro(without_kernels reason)
  message(WARNING "rectigauss: ${reason}, so the fused CPU kernels are not built")
  return()
endmacro()

include(CheckLanguage)
check_language(CXX)
if(NOT CMAKE_CXX_COMPILER)
  without_kernels("there is no working C++ compiler")
endif()
enable_language(CXX)
if(MSVC OR NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang" OR CMAKE_CXX_COMPILER_VERSION VERSION_LESS 10)
  without_kernels("the compiler is not GCC or Clang, version 10 or later")
endif()
find_package(Python COMPONENTS Interpreter Development.Module)
if(NOT Python_Development.Module_FOUND)
  without_kernels("Python's headers are missing")
endif()
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
if(RECTIGAUSS_SANITIZE)
  set(sanitizers -fsanitize=address,undefined -fno-sanitize-recover=all)
  add_compile_options(${sanitizers})
  add_link_options(${sanitizers})
endif()

nanobind_add_module(_native cpu/module.cpp cpu/base/team.cpp cpu/sampler/quantiles.cpp)
set_source_files_properties(cpu/sampler/quantiles.cpp PROPERTIES COMPILE_OPTIONS -O2)
target_link_libraries(_native PRIVATE Threads::Threads)

function(add_instruction_set name)
  add_library(${name} OBJECT cpu/target.cpp)
  set_target_properties(${name} PROPERTIES POSITION_INDEPENDENT_CODE ON CXX_VISIBILITY_PRESET hidden)
  target_compile_definitions(${name} PRIVATE RG_TARGET=rg_${name} RG_KERNELS=${name})
  target_compile_options(${name} PRIVATE -fno-math-errno -ffp-contract=fast ${ARGN})
  # GCC would otherwise move each chain of steps back together, undoing their interleaving.
  target_compile_options(${name} PRIVATE $<$<CXX_COMPILER_ID:GNU>:-fno-tree-ter>)
  target_link_libraries(_native PRIVATE ${name})
endfunction()

add_instruction_set(portable)
include(CheckCXXSymbolExists)
check_cxx_symbol_exists(__x86_64__ "" IS_X86_64)
if(IS_X86_64)
  add_instruction_set(avx2 -DRG_AVX2 -mavx2 -mfma)
  add_instruction_set(avx512 -DRG_AVX512 -mavx512f -mavx512dq -mfma)
  target_compile_definitions(_native PRIVATE RG_HAS_X86_TARGETS)
endif()

install(TARGETS _native LIBRARY DESTINATION rectigauss)
