// Every kernel, compiled for the instruction set whose file includes this.
#pragma once

#include "attention.h"
#include "matmul_float.h"
#include "matmul_gguf.h"
#include "matmul_quantised.h"
#include "quantise.h"
#include "rows.h"
#include "sampling.h"

namespace outrider::INSTRUCTION_SET {

template <Format kFormat>
constexpr FormatKernels kFloatFormat = {packFloats<kFormat>, nullptr, multiplyFloats<kFormat>};

template <Format kFormat>
constexpr FormatKernels kQuantisedFormat = {packBlocks<kFormat>, quantiseRow<kFormat>, multiplyQuantised<kFormat>};

template <Format kFormat>
constexpr FormatKernels kGgufFormat = {nullptr, quantisePlainRow<kFormat == Format::q6_k>, multiplyGguf<kFormat>};

constexpr Kernels kTable = {
    {
        kFloatFormat<Format::f32>,
        kFloatFormat<Format::f16>,
        kFloatFormat<Format::bf16>,
        kQuantisedFormat<Format::q8>,
        kQuantisedFormat<Format::q4>,
        kGgufFormat<Format::q4_0>,
        kGgufFormat<Format::q4_1>,
        kGgufFormat<Format::q5_0>,
        kGgufFormat<Format::q5_1>,
        kGgufFormat<Format::q8_0>,
        kGgufFormat<Format::iq4_nl>,
        kGgufFormat<Format::q4_k>,
        kGgufFormat<Format::q5_k>,
        kGgufFormat<Format::q6_k>,
    },
    add,
    addConstant,
    scale,
    normalise,
    activate,
    rotate,
    writeSlot,
    readSlot,
    copySlot,
    attendPaged,
    attendDense,
    rank,
    histogram,
    readThrough,
};

}  // namespace outrider::INSTRUCTION_SET
