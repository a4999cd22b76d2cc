/* Copies evaluated variables into tiles. */
#ifndef HF_PACK_H
#define HF_PACK_H

#include "types.h"

typedef enum {
    HF_BY_CASE,        /* one column: a value for each case */
    HF_BY_ALTERNATIVE, /* `count` columns from alternative `first` on; 0 where unavailable */
    HF_DIFFERENCES,    /* alternatives 1.. less the first available one, which changes no probability */
    HF_LEVELS          /* all alternatives; one that is unavailable repeats the first that is not */
} hf_source_mode;

typedef struct {
    const double *values;
    int64_t case_stride, alternative_stride; /* in doubles */
    int32_t mode, first, count;
    int32_t type;   /* the hf_operation that reads what is stored */
    int64_t start;  /* in bytes, within the stored tile */
    double bias;    /* taken off before storing */
    int32_t by_row; /* whether `values` is a whole column, case_stride apart, that the job's `rows` point into */
} hf_source;

typedef struct {
    int64_t n_cases; /* the last case also fills the spare lanes */
    int32_t n_alternatives, n_stored, n_sources;
    const hf_source *sources;
    const uint8_t *available; /* cases x alternatives, or NULL */
    const int64_t *rows;      /* cases x alternatives, valid where available; or NULL */
    double *x;                /* tiles x n_stored x HF_TILE */
    uint8_t *available_bits;  /* tiles x alternatives, written if `available` is given */
} hf_pack_job;

/* Sets `*check` to 0, or to NaN if a value that matters is not finite. */
hf_status hf_pack(const hf_pack_job *job, const hf_run *run, double *check);

#endif
