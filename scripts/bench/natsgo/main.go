// Command natsgo puts a load on two linked servers through nats.go, NATS's own client.
//
// It prints a line when it is ready, waits for a line on stdin, and prints its figures as JSON.
package main

import (
	"bufio"
	"crypto/rand"
	"encoding/json"
	"flag"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
)

const (
	subject = "bench.load.x"
	// A node takes no more subscriptions from one client by default.
	patternsPerClient = 10_000
	// The window is given back in this many parts, so that the sender is not woken for each message.
	parts = 8
)

func must[T any](value T, err error) T {
	check(err)
	return value
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func connect(address, certs string) *nats.Conn {
	file := func(name string) string { return filepath.Join(certs, name) }
	return must(nats.Connect("tls://"+address, nats.TLSHandshakeFirst(), nats.NoReconnect(),
		nats.RootCAs(file("ca.crt")), nats.ClientCert(file("sdk.crt"), file("sdk.key")),
		nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) { log.Fatal(err) })))
}

// subscribeOthers adds patterns that do not match the load. Two in three share its first tokens.
func subscribeOthers(count int, connect func() *nats.Conn) []*nats.Conn {
	var clients []*nats.Conn
	forms := []string{"bench.*.p%d", "*.load.p%d.>", "team%d.>"}
	for i := range count {
		if i%patternsPerClient == 0 {
			clients = append(clients, connect())
		}
		must(clients[len(clients)-1].ChanSubscribe(fmt.Sprintf(forms[i%len(forms)], i), make(chan *nats.Msg)))
	}
	for _, client := range clients {
		check(client.Flush())
	}
	return clients
}

// waitForRoute returns once the sender's server knows of all the subscriptions made so far.
func waitForRoute(sender, receiver *nats.Conn, name string) {
	must(receiver.Subscribe("zz."+name+".*", func(m *nats.Msg) { check(m.Respond(nil)) }))
	for deadline := time.Now().Add(30 * time.Second); time.Now().Before(deadline); {
		if _, err := sender.Request("zz."+name+".ready", nil, time.Second); err == nil {
			return
		}
		time.Sleep(10 * time.Millisecond)
	}
	log.Fatal("the subscriptions did not reach the other server")
}

func awaitCue() {
	fmt.Println("{}")
	must(bufio.NewReader(os.Stdin).ReadString('\n'))
}

// report prints the figures, and stays so that its CPU time can be read.
func report(rate float64, received int64) {
	check(json.NewEncoder(os.Stdout).Encode(map[string]any{"rate": rate, "received": received}))
	_, _ = bufio.NewReader(os.Stdin).ReadString('\n')
}

func main() {
	from, fromCerts := flag.String("from", "", "the sender's server"), flag.String("from-certs", "", "its folder")
	to, toCerts := flag.String("to", "", "the receiver's server"), flag.String("to-certs", "", "its folder")
	requests := flag.Bool("requests", false, "count replies, not deliveries")
	stored := flag.Bool("jetstream", false, "store the messages, and read them with a durable consumer")
	size, inFlight := flag.Int("size", 128, "of a payload"), flag.Int("in-flight", 4096, "messages")
	patterns := flag.Int("patterns", 1, "subscriptions, of which one matches")
	length := flag.Duration("time", time.Second, "of the measurement, after a quarter of it to warm up")
	flag.Parse()

	sender, receiver := connect(*from, *fromCerts), connect(*to, *toCerts)
	if *stored {
		run := prepareStream(sender, receiver, *size, *inFlight)
		awaitCue()
		start := time.Now()
		count := run(*length)
		report(float64(count)/time.Since(start).Seconds(), count)
		return
	}
	part, room := max(*inFlight/parts, 1), make(chan struct{}, parts)
	var received atomic.Int64
	count := func(m *nats.Msg) {
		if len(m.Data) != *size {
			log.Fatalf("a message has %d bytes, and the headers %v", len(m.Data), m.Header)
		}
		if received.Add(1)%int64(part) == 0 {
			<-room
		}
	}
	payload, inbox, sent := make([]byte, *size), nats.NewInbox(), int64(0)
	must(rand.Read(payload))
	send := func() error { return sender.Publish(subject, payload) }
	if *requests {
		must(receiver.Subscribe("bench.load.*", func(m *nats.Msg) { check(m.Respond(m.Data)) }))
		must(sender.Subscribe(inbox+".*", count))
		// As with Conn.Request, each has a reply subject of its own.
		send = func() error { return sender.PublishRequest(subject, fmt.Sprint(inbox, ".", sent), payload) }
	} else {
		must(receiver.Subscribe("bench.load.*", count))
	}
	waitForRoute(sender, receiver, "first")
	others := subscribeOthers(*patterns-1, func() *nats.Conn { return connect(*to, *toCerts) })
	waitForRoute(sender, receiver, "second")
	awaitCue()

	run := func(length time.Duration) {
		for end := time.Now().Add(length); time.Now().Before(end); {
			room <- struct{}{}
			for range part {
				check(send())
				sent++
			}
		}
	}
	run(*length / 4)
	start, before := time.Now(), received.Load()
	run(*length)
	rate := float64(received.Load()-before) / time.Since(start).Seconds()
	// This ends only if no message was lost.
	for range parts {
		room <- struct{}{}
	}
	report(rate, received.Load())
	for _, client := range others {
		client.Close()
	}
}
