cmake_minimum_required(VERSION 3.18...3.30)
project(rectigauss LANGUAGES NONE)

option(RECTIGAUSS_SANITIZE "Build with AddressSanitizer and UBSan" OFF)

# If anything here fails, pyproject.toml has the package built again without the CPU kernels.
if(CMAKE_HOST_WIN32)
  include(windows.cmake)
endif()
enable_language(CXX)
if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang" OR CMAKE_CXX_COMPILER_VERSION VERSION_LESS 10)
  message(FATAL_ERROR "The CPU kernels need GCC, Clang or clang-cl, of version 10 or later")
endif()
find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)

if(RECTIGAUSS_SANITIZE)
  # AddressSanitizer sees a null pointer and a short object too, and UBSan's checks for them would
  # make the build half as long again.
  set(sanitizers -fsanitize=address,undefined -fno-sanitize=null,object-size -fno-sanitize-recover=all)
  add_compile_options(${sanitizers})
  add_link_options(${sanitizers})
endif()

include(kernels.cmake)
nanobind_add_module(_native cpu/module.cpp)
target_link_libraries(_native PRIVATE kernels)
install(TARGETS _native LIBRARY DESTINATION rectigauss)
