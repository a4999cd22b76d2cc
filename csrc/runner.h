/* Runs a pass on threads. Items are cut into chunks by their number and cost alone, and the chunks' sums
   are added in order, so the thread count never changes a bit of the result. */
#ifndef HF_RUNNER_H
#define HF_RUNNER_H

#include "types.h"

typedef struct {
    struct hf_team *team;
    int leads;     /* whether this is the calling thread */
    double effort; /* since the last look at the clock */
    char *scratch; /* aligned to a cache line */
} hf_worker;

typedef struct {
    /* Handles items [first, last), and adds to `sums`, which starts at zero. */
    void (*chunk)(const void *job, int64_t first, int64_t last, hf_worker *worker, double *sums);
    const void *job;
    int64_t n_items;
    double item_cost, set_up_cost; /* roughly, in vector operations; the second for each chunk, beside its sums */
    size_t scratch_bytes;
    int64_t n_sums;
} hf_work;

hf_status hf_run_work(const hf_run *run, const hf_work *work, double *sums);

int hf_poll(hf_worker *worker);

/* Counts work done, and says whether the user has asked to stop. */
static inline int hf_stopped(hf_worker *worker, double cost) {
    worker->effort += cost;
    return worker->effort > 1e6 && hf_poll(worker);
}

/* Carves up scratch memory. With a NULL base it only measures. */
typedef struct {
    char *base;
    size_t used;
} hf_arena;

static inline void *hf_take(hf_arena *arena, size_t count, size_t size) {
    void *start = arena->base ? arena->base + arena->used : NULL;
    arena->used += (count * size + 63) / 64 * 64;
    return start;
}

#endif
