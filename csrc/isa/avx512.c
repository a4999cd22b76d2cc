#include "../dispatch.h"

#ifdef HF_X86_BUILDS
#define HF_AVX512
#define HF_TARGET "avx512f,avx512dq,avx2,fma"
#define HF_BUILD hf_avx512
#define HF_BUILD_NAME "avx512"
#include "build.h"
#endif
