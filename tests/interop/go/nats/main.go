// Command nats puts nats.go behind the line commands described in driver/nats.py.
//
// Its arguments are the peer's name, the node's URL and the certificate folder.
package main

import (
	"bufio"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/hex"
	"errors"
	"fmt"
	"log"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

const (
	maxCommand = 64 << 20
	timeout    = 30 * time.Second
)

type peer struct {
	name, url, certs string
	client           *nats.Conn
	subscriptions    map[string]*nats.Subscription
	ignored          *sync.Map
}

func main() {
	p := peer{os.Args[1], os.Args[2], os.Args[3], nil, map[string]*nats.Subscription{}, new(sync.Map)}
	p.client = must(p.connect(
		nats.MaxReconnects(-1),
		nats.ReconnectWait(100*time.Millisecond),
		nats.ReconnectJitter(0, 0),
		nats.DisconnectErrHandler(func(*nats.Conn, error) { fmt.Println("disconnected") }),
		nats.ReconnectHandler(func(*nats.Conn) { fmt.Println("reconnected") }),
		nats.LameDuckModeHandler(func(*nats.Conn) { fmt.Println("lame-duck") }),
		nats.ErrorHandler(report),
	))
	fmt.Println("ready 1")

	commands := bufio.NewScanner(os.Stdin)
	commands.Buffer(nil, maxCommand)
	for commands.Scan() {
		words := strings.Split(commands.Text(), " ")
		fmt.Println("done", strings.Join(p.run(words[0], words[1:]), " "))
	}
	check(commands.Err())
}

func (p peer) connect(options ...nats.Option) (*nats.Conn, error) {
	return nats.Connect(p.url, append(options,
		nats.Timeout(timeout),
		nats.RootCAs(filepath.Join(p.certs, "ca.crt")),
		nats.ClientCert(filepath.Join(p.certs, "sdk.crt"), filepath.Join(p.certs, "sdk.key")),
	)...)
}

func (p peer) run(command string, args []string) []string {
	switch command {
	case "subscribe":
		group := strings.Join(args[1:], "")
		p.subscriptions[args[0]] = must(p.client.QueueSubscribe(args[0], group, p.receive))
	case "unsubscribe":
		check(p.subscriptions[args[0]].Unsubscribe())
	case "ignore":
		p.ignored.Store(args[0]+" "+args[1], true)
	case "drain":
		closed := make(chan struct{})
		p.subscriptions[args[0]].SetClosedHandler(func(string) { close(closed) })
		check(p.subscriptions[args[0]].Drain())
		<-closed
	case "multicast":
		for _, payload := range args[1:] {
			check(p.client.Publish(args[0], must(hex.DecodeString(payload))))
		}
	case "headers":
		message := nats.NewMsg(args[0])
		for _, pair := range args[1:] {
			name, value, _ := strings.Cut(pair, "=")
			message.Header.Add(name, value)
		}
		check(p.client.PublishMsg(message))
	case "request":
		var outcomes []string
		for _, payload := range args[1:] {
			outcomes = append(outcomes, request(p.client, args[0], payload))
		}
		return outcomes
	case "request-anew":
		return []string{p.requestAnew(args[0], args[1], args[2], args[3])}
	case "jetstream":
		ctx, cancel := context.WithTimeout(context.Background(), timeout)
		defer cancel()
		_, err := must(jetstream.New(p.client)).AccountInfo(ctx)
		if errors.Is(err, jetstream.ErrJetStreamNotEnabled) {
			return []string{"unavailable"}
		}
		check(err)
	case "jetstream-publish":
		return []string{p.jetstreamPublish(args[0], args[1], strings.Join(args[2:], ""))}
	case "drain-connection":
		closed := make(chan struct{})
		p.client.SetClosedHandler(func(*nats.Conn) { close(closed) })
		check(p.client.Drain())
		<-closed
		return nil
	default:
		log.Fatalf("unknown command %s", command)
	}
	check(p.client.FlushTimeout(timeout))
	return nil
}

func (p peer) receive(message *nats.Msg) {
	pattern := message.Sub.Subject
	if len(message.Header) > 0 || message.Subject != pattern {
		words := []string{pattern, message.Subject}
		for _, name := range slices.Sorted(maps.Keys(message.Header)) {
			for _, value := range message.Header[name] {
				words = append(words, name+"="+value)
			}
		}
		fmt.Println("envelope", strings.Join(words, " "))
	}
	line := pattern + " " + hex.EncodeToString(message.Data)
	fmt.Println("message", line)
	if _, ignored := p.ignored.LoadAndDelete(line); message.Reply != "" && !ignored {
		check(message.Respond(append([]byte(p.name+":"), message.Data...)))
	}
}

func (p peer) jetstreamPublish(subject, payload, id string) string {
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	data := must(hex.DecodeString(payload))
	receipt, err := must(jetstream.New(p.client)).Publish(ctx, subject, data, jetstream.WithMsgID(id))
	var refusal *jetstream.APIError
	if errors.As(err, &refusal) {
		return fmt.Sprintf("refused %d %d %s", refusal.Code, refusal.ErrorCode, refusal.Description)
	}
	check(err)
	verdict := "stored"
	if receipt.Duplicate {
		verdict = "duplicate"
	}
	return fmt.Sprintf("%s %s %d", verdict, receipt.Stream, receipt.Sequence)
}

func (p peer) requestAnew(subject, opening, host, payload string) string {
	options := []nats.Option{nats.Secure(&tls.Config{ServerName: host})}
	if opening == "handshake-first" {
		options = append(options, nats.TLSHandshakeFirst())
	}
	client, err := p.connect(options...)
	if errors.As(err, new(x509.HostnameError)) {
		return "wrong-host"
	}
	check(err)
	defer client.Close()
	return request(client, subject, payload)
}

func request(client *nats.Conn, subject, payload string) string {
	reply, err := client.Request(subject, must(hex.DecodeString(payload)), timeout)
	if errors.Is(err, nats.ErrNoResponders) {
		return "100:"
	}
	check(err)
	return "0:" + hex.EncodeToString(reply.Data)
}

func report(_ *nats.Conn, _ *nats.Subscription, err error) {
	log.Print(err)
	if errors.Is(err, nats.ErrPermissionViolation) {
		fmt.Println("forbidden", err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
