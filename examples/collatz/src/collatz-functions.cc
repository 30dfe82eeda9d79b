// The tasks, which run on the workers. collatz.idl says how each uses its parameters.
#include <fstream>
#include <iostream>

#include "collatz.h"

// Writes the start between first and last that takes the most steps to reach 1, and those steps.
void longest_chain(int first, int last, file best) {
    int best_start = first, most_steps = 0;
    for (int start = first; start <= last; start++) {
        int steps = 0;
        for (long long n = start; n != 1; n = n % 2 ? 3 * n + 1 : n / 2) steps++;
        if (steps > most_steps) {
            best_start = start;
            most_steps = steps;
        }
    }
    std::cout << "searched " << first << " to " << last << std::endl;
    std::ofstream out(best);
    out << best_start << " " << most_steps << std::endl;
}
