#include "../dispatch.h"

#ifdef HF_X86_BUILDS
#define HF_AVX2
#define HF_TARGET "avx2,fma"
#define HF_BUILD hf_avx2
#define HF_BUILD_NAME "avx2"
#include "build.h"
#endif
