/* Times liquid-dsp's OFDM receiver for bench_receiver.py: 64 subcarriers, prefix 16, Golay code, CRC-32.
 *
 *     liquid_driver qpsk|qam16|noise SAMPLES FRAME_BYTES SNR_DB
 *
 * Prints the samples, the CPU seconds spent receiving them from memory, the frames sent and those that passed the CRC.
 */
#include <complex.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include <liquid/liquid.h>

enum { SUBCARRIERS = 64, PREFIX = 16, SYMBOL = SUBCARRIERS + PREFIX, CHUNK = 65536, MAX_BYTES = 4096 };
enum { MAX_FRAME_SAMPLES = 1 << 17 };

static int count_frame(unsigned char *header, int header_ok, unsigned char *payload, unsigned int length,
                       int payload_ok, framesyncstats_s stats, void *received) {
    *(int *)received += header_ok && payload_ok;
    return 0;
}

/* Frames back to back until `wanted` samples are passed. Returns the samples written. */
static size_t transmit(float complex *samples, size_t wanted, const char *modulation, int frame_bytes, int *sent) {
    ofdmflexframegenprops_s properties;
    ofdmflexframegenprops_init_default(&properties);
    properties.check = LIQUID_CRC_32;
    properties.fec0 = LIQUID_FEC_GOLAY2412;
    properties.fec1 = LIQUID_FEC_NONE;
    properties.mod_scheme = liquid_getopt_str2mod(modulation);
    ofdmflexframegen generator = ofdmflexframegen_create(SUBCARRIERS, PREFIX, 0, NULL, &properties);

    unsigned char header[8] = {0}, payload[MAX_BYTES];
    size_t length = 0;
    for (; length < wanted; ++*sent) {
        for (int i = 0; i < frame_bytes; i++) payload[i] = rand();
        ofdmflexframegen_assemble(generator, header, payload, frame_bytes);
        for (int last = 0; !last; length += SYMBOL) last = ofdmflexframegen_write(generator, samples + length, SYMBOL);
    }
    ofdmflexframegen_destroy(generator);
    return length;
}

int main(int argc, char **argv) {
    if (argc != 5 || atol(argv[2]) < 1 || atoi(argv[3]) < 1 || atoi(argv[3]) > MAX_BYTES) {
        fprintf(stderr, "usage: %s qpsk|qam16|noise SAMPLES FRAME_BYTES SNR_DB\n", argv[0]);
        return 2;
    }
    size_t length = atol(argv[2]);
    float complex *samples = calloc(length + MAX_FRAME_SAMPLES, sizeof *samples);
    if (!samples) return 1;
    int sent = 0, received = 0;
    if (strcmp(argv[1], "noise")) length = transmit(samples, length, argv[1], atoi(argv[3]), &sent);
    float deviation = powf(10, -atof(argv[4]) / 20) * sqrtf(0.5f);
    for (size_t i = 0; i < length; i++) samples[i] += deviation * (randnf() + I * randnf());

    ofdmflexframesync receiver = ofdmflexframesync_create(SUBCARRIERS, PREFIX, 0, NULL, count_frame, &received);
    clock_t start = clock();
    for (size_t done = 0; done < length; done += CHUNK)
        ofdmflexframesync_execute(receiver, samples + done, length - done < CHUNK ? length - done : CHUNK);
    printf("%zu %.6f %d %d\n", length, (double)(clock() - start) / CLOCKS_PER_SEC, sent, received);
    ofdmflexframesync_destroy(receiver);
    free(samples);
    return 0;
}
