// Package faults runs the built binary on three Apache Kafka brokers, strikes it
// with faults chosen by a seed, and judges what it left in Kafka and in the audit log.
//
// Most faults meet a backlog of simulated traffic. They may delay results, and change none:
// every event is routed and observed as often, at the same time and with the same
// familiarity as in an undisturbed run, and the same accounts, tokens and sources are
// contained. Only the batching into records may differ. There are two allowances:
//
//   - A recreated topic loses what had not been read. The test recreates one only once the
//     detector has read it, so only the audit log may lack records, and then it must say so.
//   - Under a wrong clock, live events may be counted at another time, so what is found in
//     them is not compared, and idle profiles may expire later. Each event is still routed once,
//     no profile is lost, and a wave that comes once the clock is right is contained by
//     commands that have not expired.
//
// A seed fixes the traffic, the faults and their order, but not where each process has got to when one strikes.
package faults
