/* One build of the kernels and passes, as a single translation unit. The file that includes this names the
   build, and the instruction set if it is not the compiler's baseline. No compiler flag is involved, so nothing
   outside these functions can use an instruction that the processor lacks. */

#include <float.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "../runner.h"

#ifdef HF_TARGET
#include <immintrin.h>
#define PRAGMA_TEXT(text) _Pragma(#text)
#define PRAGMA(text) PRAGMA_TEXT(text)
#ifdef __clang__
PRAGMA(clang attribute push(__attribute__((target(HF_TARGET))), apply_to = function))
#else
PRAGMA(GCC target(HF_TARGET))
#endif
#endif

#include "../simd.h"
#include "../vmath.h"

#include "../kernels/table.c"

#include "../passes/chain.c"
#include "../passes/composites.c"
#include "../passes/composite_sums.c"
#include "../passes/single.c"
#include "../passes/predict.c"
#include "../passes/tally.c"
#include "../passes/totals.c"
#include "../passes/arrays.c"
#include "../passes/classes.c"
#include "../passes/draws.c"
#include "../passes/fused_logit.c"
#include "../passes/fused_nonrandom.c"
#include "../passes/person.c"
#include "../passes/proposal.c"
#include "../passes/mixed.c"
#include "../passes/mixed_predict.c"

#if defined(HF_TARGET) && defined(__clang__)
#pragma clang attribute pop
#endif

const hf_build HF_BUILD = {
    HF_BUILD_NAME, single_run,        predict_run, totals_run,   classes_run,
    mixed_run,     mixed_predict_run, arrays_run,  read_columns, elementwise,
};
