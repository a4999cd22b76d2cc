/* The threads of a pass: OpenMP's where its pool is safe to use, and else threads that last for one pass. */
#ifndef HF_TEAM_H
#define HF_TEAM_H

/* Runs `member` on up to `size` threads, and waits for them. It always runs on the caller, with `leads` set.
   `n_worthwhile` is how many threads would repay being started for this call alone. */
void hf_run_team(int size, int n_worthwhile, void (*member)(void *context, int leads), void *context);

/* Adds 1 to a counter that a team shares, and returns what it held. */
int hf_fetch_increment(int *counter);

/* Learns how the process came to be and where OpenMP binds threads. Call it once, before any thread runs a pass. */
void hf_init_threads(void);

/* OpenMP's default team size; 1 without OpenMP, and in a child forked after threads ran. */
int hf_max_threads(void);

/* Whether OpenMP binds threads to this processor: 2 if it is in the first place, 1 if in another, and else 0. */
int hf_place_of(int processor);
enum { HF_MOST_PROCESSORS = 1024 };

/* The date of the OpenMP standard in use, or 0. */
int hf_openmp_version(void);

#endif
