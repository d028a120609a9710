/* The hand-derived IPA recursion for exponential joining and service, with replications in vector
   lanes: about the limit of one core. exp and log are libmvec's, and each lane has a xoshiro256+. */
#include <math.h>
#include <stdint.h>

enum { LANES = 64 };

static uint64_t splitmix(uint64_t *state) {
    uint64_t z = *state += 0x9E3779B97F4A7C15;
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9;
    z = (z ^ z >> 27) * 0x94D049BB133111EB;
    return z ^ z >> 31;
}

/* Writes each replication's total time and its derivative. There must be a multiple of LANES. */
void sums(double rate, double t1, double t2, double service, double price, int64_t replications,
          int64_t warmup, int64_t customers, double (*out)[2]) {
    const double gap = t2 * exp(t1 * price) / rate, patience = 1 / t2;
    uint64_t seed = 0;
    _Alignas(64) uint64_t s0[LANES], s1[LANES], s2[LANES], s3[LANES];
    for (int j = 0; j < LANES; j++)
        s0[j] = splitmix(&seed), s1[j] = splitmix(&seed), s2[j] = splitmix(&seed), s3[j] = splitmix(&seed);

    for (int64_t first = 0; first < replications; first += LANES) {
        _Alignas(64) double w[LANES] = {0}, dw[LANES] = {0}, time[LANES] = {0}, d_time[LANES] = {0};
        for (int64_t i = 0; i < warmup + customers; i++) {
            if (i == warmup)
                for (int j = 0; j < LANES; j++) time[j] = d_time[j] = 0;
            /* Short loops: the calls then spill no registers, and overlap from one vector to the next. */
            _Alignas(64) double draw[LANES], next[LANES], height[LANES], wait[LANES];
            for (int j = 0; j < LANES; j++) {
                uint64_t bits = s0[j] + s3[j], t = s1[j] << 17;
                s2[j] ^= s0[j], s3[j] ^= s1[j], s1[j] ^= s2[j], s0[j] ^= s3[j], s2[j] ^= t;
                s3[j] = s3[j] << 45 | s3[j] >> 19;
                draw[j] = ((int32_t)(bits >> 32) + 0.5) * 0x1p-32 + 0.5;
                next[j] = ((int32_t)bits + 0.5) * 0x1p-32 + 0.5;
            }
            for (int j = 0; j < LANES; j++) draw[j] = -gap * log(draw[j]);
            for (int j = 0; j < LANES; j++) next[j] = -service * log(next[j]);
            for (int j = 0; j < LANES; j++) height[j] = exp(-t2 * w[j]);
            for (int j = 0; j < LANES; j++) wait[j] = -patience * log(height[j] + draw[j]);
            for (int j = 0; j < LANES; j++) {
                double x = height[j] + draw[j], dx = patience * (t1 * draw[j] - t2 * height[j] * dw[j]);
                double busy = x < 1, v = busy * wait[j], dv = -busy * dx / x;
                time[j] += w[j] - v + (1 - busy) * patience * (x - 1);
                d_time[j] += dw[j] - dv + (1 - busy) * dx;
                w[j] = v + next[j];
                dw[j] = dv;
            }
        }
        for (int j = 0; j < LANES; j++) out[first + j][0] = time[j], out[first + j][1] = d_time[j];
    }
}
