/* The exported controller in a loop of your own. Here the motor is simulated.
 *
 *   neuroctl design motor && neuroctl export results --to c
 *   cc -std=c99 -Iexport examples/c_loop.c export/agent_motor_lif.c -o c_loop && ./c_loop
 */
#include <stdio.h>

#include "agent_motor_lif.h"

int main(void)
{
    const double h = AGENT_MOTOR_LIF_DT / 100;
    double x[AGENT_MOTOR_LIF_STATES] = {0.0, 0.0, 0.0}, impulse[AGENT_MOTOR_LIF_INPUTS];
    unsigned char spikes[AGENT_MOTOR_LIF_UNITS];
    agent_motor_lif_state controller;
    long total = 0;

    agent_motor_lif_reset(&controller);
    for (double t = 0.0; t < 15.0; t += AGENT_MOTOR_LIF_DT) {
        int fired = agent_motor_lif_step(&controller, x, NULL, NULL, spikes, impulse);
        if (fired < 0) return 1;
        total += fired;
        for (int k = 0; k < 100; k++) {
            x[0] += h * x[1];
            x[1] += h * (-2.0 * x[1] + 40.0 * x[2]);
            x[2] += h * (-1.5 * x[1] - 25.0 * x[2]);
        }
        x[2] += 10.0 * impulse[0];
    }
    printf("%ld spikes; angle: %.2f\n", total, x[0]);
    return 0;
}
