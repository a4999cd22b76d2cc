#include "../dispatch.h"

#define HF_BUILD hf_baseline
#define HF_BUILD_NAME "baseline"
#include "build.h"
