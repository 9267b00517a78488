cmake_minimum_required(VERSION 3.18...3.30)
project(driver LANGUAGES CXX)

include(../../../kernels/kernels.cmake)
add_executable(driver driver.cpp ${MORE_SOURCES})
target_link_libraries(driver PRIVATE kernels)
