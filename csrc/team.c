#define _GNU_SOURCE
#include "team.h"

#ifdef _OPENMP
#include <omp.h>
#endif
#if defined(_OPENMP) && !defined(_WIN32)
#include <pthread.h>
#include <stdio.h>
#include <string.h>
#include <sys/resource.h>
#include <unistd.h>
#define OWN_THREADS
#endif
#if defined(OWN_THREADS) && defined(__linux__) && _OPENMP >= 201511
#include <sched.h>
#include <sys/syscall.h>
#define PLACES
#endif

typedef void member_function(void *context, int leads);

/* Under OMP_PROC_BIND or OMP_PLACES, OpenMP pins any thread that calls it to the first place, for good. The thread
   belongs to the host, and whatever it starts inherits its mask, so it gets the mask back. */
#ifdef PLACES
static int binds;
static cpu_set_t first_place, all_places;

typedef struct {
    int known;
    cpu_set_t processors;
} affinity;

static affinity read_affinity(int wanted) {
    affinity own = {0};
    own.known = wanted && !sched_getaffinity(0, sizeof own.processors, &own.processors);
    return own;
}

static affinity note_affinity(void) { return read_affinity(binds); }

static void restore_affinity(const affinity *own) {
    if (own->known) sched_setaffinity(0, sizeof own->processors, &own->processors);
}

static void read_places(void) {
    const affinity own = read_affinity(1);
    const int n_places = omp_get_proc_bind() == omp_proc_bind_false ? 0 : omp_get_num_places();
    for (int place = 0; place < n_places; place++) {
        int processors[HF_MOST_PROCESSORS];
        const int count = omp_get_place_num_procs(place);
        if (count > HF_MOST_PROCESSORS) continue;
        omp_get_place_proc_ids(place, processors);
        for (int i = 0; i < count; i++) {
            CPU_SET(processors[i], &all_places);
            if (place == 0) CPU_SET(processors[i], &first_place);
        }
    }
    binds = CPU_COUNT(&all_places) > 0;
    if (binds) restore_affinity(&own);
}

/* A new thread has its starter's mask, which another library's OpenMP may have pinned. */
static void leave_first_place(void) {
    const affinity own = note_affinity();
    if (own.known && CPU_EQUAL(&own.processors, &first_place)) sched_setaffinity(0, sizeof all_places, &all_places);
}

/* The teams of all calling threads start from the first place, and policy 2, "primary", never leaves it. */
static int binding_oversubscribes(void) {
    return binds && (syscall(SYS_gettid) != getpid() || (int)omp_get_proc_bind() == 2);
}

int hf_place_of(int processor) { return !!CPU_ISSET(processor, &first_place) + !!CPU_ISSET(processor, &all_places); }
#else
typedef int affinity;
#define note_affinity() 0
#define restore_affinity(own) (void)(own)
#define read_places() (void)0
#define leave_first_place() (void)0
#define binding_oversubscribes() 0

int hf_place_of(int processor) {
    (void)processor;
    return 0;
}
#endif

#ifdef OWN_THREADS
/* libgomp's pool does not survive a fork, and a child that used it would wait for ever. Any library may have
   started that pool, even before this one was loaded. */
static int forked, threads_ran, parent_ran_threads;

static void note_fork(void) { forked = 1, parent_ran_threads = threads_ran; }

static int is_forked_child(void) {
#ifdef __linux__
    enum { FORKED_WITHOUT_EXEC = 0x40 }; /* among the flags, the ninth field */
    char line[512] = "";
    unsigned flags;
    FILE *file = fopen("/proc/self/stat", "r");
    if (!file) return 1;
    const char *name_end = fread(line, 1, sizeof line - 1, file) ? strrchr(line, ')') : NULL;
    fclose(file);
    if (!name_end || sscanf(name_end + 1, " %*c %*d %*d %*d %*d %*d %u", &flags) != 1) return 1;
    return (flags & FORKED_WITHOUT_EXEC) != 0;
#else
    return 0;
#endif
}

static int is_limited(int resource) {
    struct rlimit limit;
    return !getrlimit(resource, &limit) && limit.rlim_cur != RLIM_INFINITY;
}

/* Passes keep their arrays in scratch memory. The usual stack of 8 MB would use up a limit on addresses. */
enum { MOST_OWN_THREADS = 256, STACK_BYTES = 1 << 20 };

typedef struct {
    member_function *member;
    void *context;
    pthread_mutex_t gate;
} own_team;

static void *run_follower(void *shared) {
    own_team *team = shared;
    leave_first_place();
    pthread_mutex_lock(&team->gate); /* none ends before all have started, so their number shows what fits */
    pthread_mutex_unlock(&team->gate);
    team->member(team->context, 0);
    return NULL;
}

/* Returns how many threads took part. Those that cannot start leave their share to the others. */
static int run_own_team(int size, member_function *member, void *context) {
    own_team team = {member, context, PTHREAD_MUTEX_INITIALIZER};
    pthread_t others[MOST_OWN_THREADS];
    pthread_attr_t small;
    int n = 0;
    pthread_attr_init(&small);
    pthread_attr_setstacksize(&small, STACK_BYTES);
    pthread_mutex_lock(&team.gate);
    while (n < size - 1 && n < MOST_OWN_THREADS && !pthread_create(&others[n], &small, run_follower, &team)) n++;
    pthread_mutex_unlock(&team.gate);
    member(context, 1);
    for (int i = 0; i < n; i++) pthread_join(others[i], NULL);
    pthread_attr_destroy(&small);
    pthread_mutex_destroy(&team.gate);
    return n + 1;
}

/* OpenMP ends the process if it cannot start a thread. So it gets no team larger than one that did start, and none
   under a limit on memory, where the room for a stack comes and goes. */
static int ran_without_pool(int size, int n_worthwhile, member_function *member, void *context) {
    static _Thread_local int largest_started;
    __atomic_store_n(&threads_ran, 1, __ATOMIC_RELAXED);
    if (omp_in_parallel()) return 0; /* the caller's own settings for nested teams decide */
    if (forked || binding_oversubscribes() || is_limited(RLIMIT_AS) || is_limited(RLIMIT_DATA)) {
        run_own_team(size < n_worthwhile ? size : n_worthwhile, member, context);
        return 1;
    }
    if (size <= largest_started) return 0;
    if (run_own_team(size, member, context) == size) largest_started = size;
    return 1;
}
#endif

void hf_init_threads(void) {
#ifdef OWN_THREADS
    forked = is_forked_child();
    pthread_atfork(NULL, NULL, note_fork);
    read_places();
#endif
}

#ifdef _OPENMP
static int within_limit(int size) {
#if _OPENMP >= 200805
    const int limit = omp_get_max_active_levels() < 1 ? 1 : omp_get_thread_limit();
    if (size > limit) return limit;
#endif
    return size;
}
#endif

void hf_run_team(int size, int n_worthwhile, member_function *member, void *context) {
    (void)size, (void)n_worthwhile;
#ifdef _OPENMP
    if (size > 1 && (size = within_limit(size)) > 1) {
#ifdef OWN_THREADS
        if (ran_without_pool(size, n_worthwhile, member, context)) return;
#endif
        const affinity own = note_affinity();
#pragma omp parallel num_threads(size)
        member(context, omp_get_thread_num() == 0);
        restore_affinity(&own);
        return;
    }
#endif
    member(context, 1);
}

int hf_fetch_increment(int *counter) {
#ifdef OWN_THREADS
    return __atomic_fetch_add(counter, 1, __ATOMIC_RELAXED); /* a fork could leave a lock held */
#else
    int taken;
#ifdef _OPENMP
#pragma omp critical(hf_fetch_increment)
#endif
    taken = (*counter)++;
    return taken;
#endif
}

int hf_max_threads(void) {
#ifdef OWN_THREADS
    if (parent_ran_threads) return 1; /* most likely one of a pool of workers, which fill the machine */
#endif
#ifdef _OPENMP
    const affinity own = note_affinity();
    const int size = within_limit(omp_get_max_threads());
    restore_affinity(&own);
    return size;
#else
    return 1;
#endif
}

int hf_openmp_version(void) {
#ifdef _OPENMP
    return _OPENMP;
#else
    return 0;
#endif
}
