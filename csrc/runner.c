#include "runner.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "team.h"

#if defined(__x86_64__) || defined(_M_X64)
#include <xmmintrin.h>
#define HAS_MXCSR
#endif

enum { MOST_CHUNKS = 256, MOST_PARTIAL_SUMS = 1 << 22 };
static const double LEAST_CHUNK_COST = 4e4; /* below this, waking a thread costs more than it saves */
static const double START_COST = 1e5;       /* of a new thread */
static const double POLL_SECONDS = 0.05;

struct hf_team {
    const hf_run *run;
    volatile int status; /* only ever leaves HF_OK, so a stale read costs a delay and no more */
    double last_poll;
    unsigned caller_mode;
    const hf_work *work;
    int n_chunks, next_chunk;
    double *partial; /* each chunk's sums, `stride` apart */
    int64_t stride;
    char *leader_memory; /* taken before other threads can use up the room */
};

/* Subnormal products in the tails of integrals would cost 100 cycles each, so a pass flushes them to zero.
   The thread's own mode comes back afterwards. */
static unsigned flush_subnormals(void) {
#ifdef HAS_MXCSR
    const unsigned mode = _mm_getcsr();
    _mm_setcsr(0x9f80); /* also rounds to nearest and masks all traps */
    return mode;
#else
    return 0;
#endif
}

static void restore_mode(unsigned mode) {
#ifdef HAS_MXCSR
    _mm_setcsr(mode);
#else
    (void)mode;
#endif
}

static double seconds(void) {
    struct timespec now;
    timespec_get(&now, TIME_UTC);
    return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
}

int hf_poll(hf_worker *worker) {
    struct hf_team *team = worker->team;
    if (worker->leads && team->run->interrupted && team->status == HF_OK) {
        const double now = seconds();
        if (now - team->last_poll > POLL_SECONDS || now < team->last_poll) {
            team->last_poll = now;
            restore_mode(team->caller_mode);
            if (team->run->interrupted(team->run->context)) team->status = HF_INTERRUPTED;
            flush_subnormals();
        }
    }
    if (team->status != HF_OK) return 1; /* effort stays high, so outer loops stop too */
    worker->effort = 0;
    return 0;
}

static int count_chunks(const hf_work *work) {
    /* Setting a chunk up, and clearing and reducing its sums, must stay small beside its work. */
    const double least = LEAST_CHUNK_COST + 50 * work->set_up_cost + 200.0 * (double)work->n_sums;
    double n = (double)work->n_items * work->item_cost / least;
    const double affordable = 8 + (double)MOST_PARTIAL_SUMS / (double)(work->n_sums + 1);
    if (n > MOST_CHUNKS) n = MOST_CHUNKS;
    if (n > affordable) n = affordable;
    if (n > (double)work->n_items) n = (double)work->n_items;
    return n < 2 ? 1 : (int)n / 2 * 2;
}

static void run_thread(void *shared, int leads) {
    struct hf_team *team = shared;
    const hf_work *work = team->work;
    const int n_chunks = team->n_chunks;
    char *memory = leads ? team->leader_memory : malloc(work->scratch_bytes + 64);
    if (!memory) return; /* the others take its share */
    hf_worker worker = {team, leads, 0, memory + (64 - (uintptr_t)memory % 64)};
    const unsigned mode = flush_subnormals();
    if (leads) team->caller_mode = mode;
    for (int c; team->status == HF_OK && (c = hf_fetch_increment(&team->next_chunk)) < n_chunks;)
        work->chunk(work->job, work->n_items * c / n_chunks, work->n_items * (c + 1) / n_chunks, &worker,
                    team->partial + c * team->stride);
    restore_mode(mode);
    free(memory);
}

hf_status hf_run_work(const hf_run *run, const hf_work *work, double *sums) {
    const int n_chunks = count_chunks(work), size = run->threads < n_chunks ? run->threads : n_chunks;
    const int64_t stride = (work->n_sums + 15) / 8 * 8; /* no two chunks share a cache line */
    double *partial = calloc((size_t)(n_chunks * stride), sizeof *partial);
    char *memory = partial ? malloc(work->scratch_bytes + 64) : NULL;
    if (!memory) {
        free(partial);
        return HF_NO_MEMORY;
    }
    struct hf_team team = {run, HF_OK, seconds(), 0, work, n_chunks, 0, partial, stride, memory};
    /* Starting n threads in turn takes n x START_COST, and leaves each 1 / n of the work. */
    const double n_worthwhile = sqrt((double)work->n_items * work->item_cost / START_COST);
    hf_run_team(size, n_worthwhile < size ? (int)n_worthwhile : size, run_thread, &team);
    for (int64_t i = 0; i < work->n_sums; i++) sums[i] = 0;
    for (int c = 0; c < n_chunks; c++)
        for (int64_t i = 0; i < work->n_sums; i++) sums[i] += partial[c * stride + i];
    free(partial);
    return (hf_status)team.status;
}
